# Do we find the χ⁻¹(0,0) of Bauer, Schattner, Trebst and Berg, Phys. Rev. Research 2, 023008 (2020)?
# These points lie in order or at high temperature, where the flux through their lattice should hardly matter.
#   torchrun tools/sample.py recipes/answers/bauer_points.yaml
model:
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]], mu: -0.5}
    y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]], mu: 0.5}
  n_flavors: 1
  g: 1
  slicing: exponential

run:
  dir: runs/answers/bauer_points
  warmup: 100
  samples: 1000

observables: [order_parameter]

scan:
  model.L: [8, 12]
  cases:
    figure15: {model.beta: [10], model.r: [1.25, 1.3333]}
    figure15_cold: {model.L: [8], model.beta: [40], model.r: [1.25, 1.3333], run.samples: 300}
    figure10: {model.beta: [2, 2.5, 4, 10], model.r: -1.86, model.u: 1}
