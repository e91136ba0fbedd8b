# The Binder crossing of v1 at β = 10 without a twist, as in the paper. Smaller lattices have large shell effects.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/binder.yaml
model:
  bands: v1
  beta: 10

run:
  dir: runs/results/binder
  warmup: 60
  samples: 500

observables: [order_parameter]

scan:
  model.L: [20, 40]
  model.r: [1.1, 1.125, 1.15, 1.175]
