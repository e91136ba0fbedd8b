# Δ of the bands v3 to v5, begun without order, for comparison with the recipe delta_ordered.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/delta_small_v.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/results/delta_small_v
  warmup: 50
  samples: 130

observables:
  identity: {every: 1, noise_vectors: 4}
  green: off
  superfluid_density: off

scan:
  model.bands: [v3, v4, v5]
