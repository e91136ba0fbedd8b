# A metal near ferromagnetic order. With Q = 0 and two equal bands, the boson couples to the whole Fermi surface.
#   torchrun tools/sample.py recipes/ferromagnet.yaml
model:
  Q: [0, 0]
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 1.0]], mu: -1.5}
    y: {hoppings: [[1, 0, 1.0], [0, 1, 1.0]], mu: -1.5}
  L: 12
  beta: 4
  g: 2
  u: 1
  r: -0.7
  slicing: exponential
  twist: [0.5, 0.25]

run:
  warmup: 100
  samples: 1000
