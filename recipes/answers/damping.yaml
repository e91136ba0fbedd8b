# How do the fermions damp a nematic, and how an antiferromagnet? Both have the bands of the recipe nematic.
#   torchrun tools/sample.py recipes/answers/damping.yaml
model:
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]], mu: -0.6}
    y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]], mu: -0.6}
  L: 24
  beta: 16
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.5]

target:
  correlation_ratio: 0.75

run:
  dir: runs/answers/damping
  warmup: 200
  samples: 300

observables:
  identity: {every: 1}
  green: off
  superfluid_density: off

scan:
  cases:
    nematic: {model.coupling: [nematic], model.Q: [[0, 0]], model.g: 1.5, model.u: 0.5}
    antiferromagnet: {model.coupling: [spin]}
