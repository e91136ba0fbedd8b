# The model of Bauer, Schattner, Trebst and Berg, Phys. Rev. Research 2, 023008 (2020), at a point of their Fig. 15a,
# with the exponential slices of their determinant code. They read χ⁻¹ = 0.0434(6) at L = 14, with a flux through the
# lattice that removes most shell effects; without a flux, that takes L = 24 or more.
# Their band y has the hoppings −0.5 and −1, and their coupling no sign (−1)^(x+y): a shift of that band by Q makes
# it ours. Its μ is +0.5 here, and −0.5 in bauer_o3.yaml.
#   torchrun tools/sample.py recipes/bauer_paper.yaml
model:
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]], mu: -0.5}
    y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]], mu: 0.5}
  n_flavors: 1
  g: 1
  r: 1.5
  u: 0
  c: 3
  L: 24
  beta: 10
  slicing: exponential

run:
  warmup: 100
  samples: 1000

observables: {green: off, superfluid_density: off}
