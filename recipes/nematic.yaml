# A metal near Ising-nematic order. A quarter turn swaps the two bands, and the order makes their densities differ.
# The twist is the same along x and y, which keeps that symmetry.
#   torchrun tools/sample.py recipes/nematic.yaml
model:
  coupling: nematic
  Q: [0, 0]
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]], mu: -0.6}
    y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]], mu: -0.6}
  g: 1.5
  u: 0.5
  r: 0.76
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.5]
  L: 12
  beta: 4
