# Δ and ρs at the lowest temperature.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/delta.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/paper/delta
  warmup: 200
  samples: 1000

observables:
  identity: {every: 1}
  green: {every: 8}
  superfluid_density: {every: 24}

scan:
  model.bands: [v1, v5, v2, v3, v4]
