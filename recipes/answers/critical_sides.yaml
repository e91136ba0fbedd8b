# What are the exponents at exactly the ratio 0.75? The runs of critical_exponents miss it by too much to be reweighted.
# So each of their lattices runs again on either side, where those runs expect ratios near 0.82 and 0.68.
# A straight line through all of a lattice's runs gives r_at_target and the exponent there.
#   torchrun tools/sample.py recipes/answers/critical_sides.yaml
model:
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.25]

run:
  dir: runs/answers/critical_sides
  warmup: 80

observables:
  identity: {every: 1, noise_vectors: 3}
  green: off
  superfluid_density: off

scan:
  model.L: 20
  model.beta: 80
  run.samples: round(40 + 2.5 * beta)
  cases:
    cold_1: {model.bands: [v1], model.r: [1.555, 1.63, 1.655]}  # with only two, the error of Δ exceeds 0.006
    cold_2: {model.bands: [v2], model.r: [1.645, 1.745]}
    cold_3: {model.bands: [v3], model.r: [1.7, 1.8]}
    cold_4: {model.bands: [v4], model.r: [1.67, 1.77]}
    cold_5: {model.bands: [v5], model.r: [1.67, 1.77]}
    wide_1: {model.bands: [v1], model.r: [1.394, 1.41], model.L: 80, model.beta: 20}
    wide_2: {model.bands: [v2], model.r: [1.452, 1.468], model.L: 80, model.beta: 20}
    wide_3: {model.bands: [v3], model.r: [1.484, 1.5], model.L: 80, model.beta: 20}
    wide_4: {model.bands: [v4], model.r: [1.5, 1.516], model.L: 80, model.beta: 20}
    wide_5: {model.bands: [v5], model.r: [1.51, 1.526], model.L: 80, model.beta: 20}
