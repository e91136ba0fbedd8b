# A few seconds on a tiny lattice, with each default observable measured on every trajectory.
#   torchrun tools/sample.py recipes/quick.yaml
model:
  bands: v1
  r: 1.26
  L: 4
  beta: 2

run:
  warmup: 100
  samples: 400

observables:
  identity: {every: 1}
  green: {every: 1}
  superfluid_density: {every: 1, noise_vectors: 2}
