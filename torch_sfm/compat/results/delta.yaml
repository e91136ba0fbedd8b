# Δ of the bands v1 and v2, at the paper's lowest temperature.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/delta.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/results/delta
  warmup: 50
  samples: 190

observables:
  identity: {every: 1, noise_vectors: 4}
  green: off
  superfluid_density: off

scan:
  model.bands: [v1, v2]
