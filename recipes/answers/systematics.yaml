# How far do the exponents of critical_exponents move? Each case changes one thing, for the bands v1 and v5.
# A cold case is compared with Δ at L = 20 and β = 80, and a wide one with zΔ at L = 80 and β = 20.
#   torchrun tools/sample.py recipes/answers/systematics.yaml
model:
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.25]

target:
  correlation_ratio: 0.75

run:
  dir: runs/answers/systematics
  warmup: 140

observables:
  identity: {every: 1, noise_vectors: 3}
  green: off
  superfluid_density: off

scan:
  model.bands: [v1, v5]
  model.L: 20
  model.beta: 80
  run.samples: round(60 + 1.5 * beta)
  cases:
    cold_ratio: {target.correlation_ratio: [0.6, 0.9]}
    cold_size: {model.L: 14}
    cold_temperature: {model.beta: 56}
    cold_step: {model.dtau: 0.125}
    cold_repeat: {model.bands: [v1], run.seed: 1}  # nothing but the random numbers differs
    wide_ratio: {model.L: 80, model.beta: 20, target.correlation_ratio: 0.9}
    wide_size: {model.L: [40, 56], model.beta: 20}
    wide_temperature: {model.L: 80, model.beta: 14}
    wide_step: {model.L: 80, model.beta: 20, model.dtau: 0.125}
