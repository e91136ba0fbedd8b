# zΔ of the paper's five bands, on its widest lattice. The maps of χ⁻¹(q) come from these runs too.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/z_delta.yaml
model:
  L: 80
  beta: 20
  r: 1.26

run:
  dir: runs/results/z_delta
  warmup: 40
  samples: 80

observables:
  identity: {every: 1, noise_vectors: 4}
  green: off
  superfluid_density: off

scan:
  model.bands: [v1, v2, v3, v4, v5]
