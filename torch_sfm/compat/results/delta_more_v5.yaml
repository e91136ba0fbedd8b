# More samples of Δ for v5. Only the seed and the length differ from delta_ordered, so the analysis joins the runs.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/delta_more_v5.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/results/delta_more_v5
  warmup: 40
  samples: 170

sampler:
  initial_order: 0.25

observables:
  identity: {every: 1, noise_vectors: 12}
  green: off
  superfluid_density: off

scan:
  model.bands: [v5]
  run.seed: [1]
