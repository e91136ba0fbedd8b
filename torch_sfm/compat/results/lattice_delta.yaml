# Δ as in results/delta, with far smaller errors from the time step and from the lattice's few momenta.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/lattice_delta.yaml
model:
  L: 20
  beta: 80
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.25]
  r: 1.443  # these slices raise the one-loop r_c of a large lattice by 0.183, and the paper's 1.26 is raised as much

run:
  dir: runs/results/lattice_delta
  warmup: 40
  samples: 120

observables:
  identity: {every: 1, noise_vectors: 3}
  green: off
  superfluid_density: off

scan:
  model.bands: [v1, v5]
