# Pairing on cooling, at twice the paper's coupling and close to the magnetic order. About 15 minutes on one core.
# At the lowest temperature the order parameter is slow, and the run is too short for it.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/pairing.yaml
model:
  bands: v1
  L: 10
  g: 2
  r: 5.2
  slicing: exponential
  twist: [0.5, 0.5]

run:
  warmup: 80
  samples: 400

observables:
  green: off
  superfluid_density: off
  pairing: {every: 2}

scan:
  model.beta: [4, 8, 16, 24]
