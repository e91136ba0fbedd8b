# Is the transition continuous? If it is of first order, the free energy has a barrier that grows with L.
# This is the paper's model with two flavors, at T = 0.025. For one flavor, see docs/two_states.py.
#   torchrun tools/sample.py recipes/answers/order_of_transition.yaml
model:
  bands: v1
  twist: [0.5, 0.25]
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
