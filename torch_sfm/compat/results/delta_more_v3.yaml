# More samples of Δ for v3. Only the seed and the length differ from delta_ordered, so the analysis joins the runs.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/delta_more_v3.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/results/delta_more_v3
  warmup: 40
  samples: 120

sampler:
  initial_order: 0.25

observables:
  identity: {every: 1, noise_vectors: 12}
  green: off
  superfluid_density: off

scan:
  model.bands: [v3]
  run.seed: [1, 2]
