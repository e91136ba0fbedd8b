# zΔ, the C4 and O(2) fits, the χ⁻¹(q) maps and n(k) on the largest lattice.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/z_delta.yaml
model:
  L: 80
  beta: 20
  r: 1.26

run:
  dir: runs/paper/z_delta
  warmup: 150
  samples: 500

observables:
  identity: {every: 1}
  green: {every: 8}
  superfluid_density: off

scan:
  model.bands: [v1, v5, v2, v3, v4]
