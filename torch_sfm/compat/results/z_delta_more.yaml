# More samples of zΔ for v4. Only the seed and the length differ from z_delta, so the analysis joins the two runs.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/z_delta_more.yaml
model:
  L: 80
  beta: 20
  r: 1.26

run:
  dir: runs/results/z_delta_more
  warmup: 40
  samples: 130

observables:
  identity: {every: 1, noise_vectors: 4}
  green: off
  superfluid_density: off

scan:
  model.bands: [v4]
  run.seed: [1]
