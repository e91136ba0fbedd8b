# The Binder crossing at β = 10.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/binder.yaml
model:
  beta: 10

run:
  dir: runs/paper/binder
  samples: 4000

observables: {identity: off, green: off, superfluid_density: off}

scan:
  model.bands: [v1, v2, v3, v4, v5]
  model.L: [20, 24, 32]
  model.r: [1.12, 1.16, 1.19]
