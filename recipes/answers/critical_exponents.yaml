# What are Δ, zΔ and z at the critical point? Each lattice is tuned to its own correlation ratio of 0.75.
# The cold lattice gives Δ and the wide one zΔ, as in the paper. The lengths aim at ±0.006 for both.
#   torchrun tools/sample.py recipes/answers/critical_exponents.yaml
model:
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.25]

target:
  correlation_ratio: 0.75

run:
  dir: runs/answers/critical_exponents
  warmup: 140

observables:
  identity: {every: 1, noise_vectors: 3}
  green: {every: 16}
  superfluid_density: off

scan:
  model.L: 20
  model.beta: 80
  cases:
    long: {model.bands: [v1, v5, v4], run.samples: 540}  # 180 samples leave these three with errors of up to 0.009
    cold: {model.bands: [v2, v3], run.samples: 180}
    wide: {model.bands: [v1, v2, v3, v4, v5], model.L: 80, model.beta: 20, run.samples: 90}
