# Δ of the bands v3 to v5, at the paper's lowest temperature. This lattice has an ordered and a disordered state.
# Chains have been seen to pass only into the ordered one, so these begin there.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/delta_ordered.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/results/delta_ordered
  warmup: 40
  samples: 95

sampler:
  initial_order: 0.25  # near the second minimum of the mean-field action

observables:
  identity: {every: 1, noise_vectors: 12}  # a vector costs only a tenth of a trajectory, so many are taken
  green: off
  superfluid_density: off

scan:
  model.bands: [v3, v4, v5]
