# Is the transition continuous? If it is of first order, the free energy has a barrier that grows with L.
# Both models are at T = 0.025: the paper's with two flavors, and that of Bauer et al. with one.
#   torchrun tools/sample.py recipes/answers/order_of_transition.yaml
model:
  beta: 40
  slicing: exponential
  dtau: 0.2

target:
  correlation_ratio: 0.75

sampler:
  bias: on

run:
  dir: runs/answers/order_of_transition
  warmup: 400
  samples: 2000

observables: [order_parameter]

scan:
  model.L: [8, 12, 16]
  cases:
    two_flavors: {model.bands: [v1], model.twist: [[0.5, 0.25]]}
    one_flavor:
      model.bands:
        - x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]], mu: -0.5}
          y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]], mu: 0.5}
      model.n_flavors: 1
      model.g: 1
      model.twist: [[1, 0]]  # a single flavor allows only whole twists
