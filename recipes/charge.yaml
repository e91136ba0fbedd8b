# Electrons and a phonon near a charge-density wave at Q = (π, π). Hops along the diagonals spoil the perfect nesting.
#   torchrun tools/sample.py recipes/charge.yaml
model:
  coupling: charge
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 1.0], [1, 1, -0.2], [1, -1, -0.2]], mu: -0.6}
    y: {hoppings: [[1, 0, 1.0], [0, 1, 1.0], [1, 1, -0.2], [1, -1, -0.2]], mu: -0.6}
  g: 1.5
  r: 3.3
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.25]
  L: 12
  beta: 4
