# What are the exponents at the paper's r = 1.26, on its own lattices and slices?
# The cold lattice of v3 to v5 has two states. Those chains begin in the ordered one, which docs/two_states.py weighs.
#   torchrun tools/sample.py recipes/answers/papers_point.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/answers/papers_point
  warmup: 50
  samples: 190

observables:
  identity: {every: 1, noise_vectors: 4}
  green: off
  superfluid_density: off

scan:
  cases:
    wide: {model.bands: [v1, v2, v3, v4, v5], model.L: 80, model.beta: 20, run.samples: 80}
    cold: {model.bands: [v1, v2]}
    ordered: {model.bands: [v3, v4, v5], sampler.initial_order: 0.25}  # near the second minimum of the mean field
