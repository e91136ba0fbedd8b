# n(k) in the ordered phase.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/ordered.yaml
model:
  L: 80
  beta: 20
  r: 1.15

run:
  dir: runs/paper/ordered
  warmup: 150
  samples: 200

observables:
  green: {every: 2}

scan:
  model.bands: [v1, v2, v3, v4, v5]
