# The χ⁻¹(q) maps on smaller lattices, which show whether C4 is a finite-size effect.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/finite_size.yaml
model:
  beta: 20
  r: 1.26

run:
  dir: runs/paper/finite_size
  warmup: 150
  samples: 500

observables:
  identity: {every: 1}

scan:
  model.bands: [v2, v1, v3, v4, v5]
  model.L: [40, 60]
