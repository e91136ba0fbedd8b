# The example input of the code of Bauer, Schattner, Trebst and Berg (github.com/carstenbauer/dqmc, app/dqmc.in.xml).
# It is not the model of their paper, whose band y has μ = +0.5: bauer_paper.yaml is. g is their λ.
# Their band y has the hoppings −0.5 and −1, and their coupling no sign (−1)^(x+y): a shift of that band by Q makes
# it ours. Add model.slicing=exponential for their time slices. They also thread a flux, so small lattices differ.
#   torchrun tools/sample.py recipes/bauer_o3.yaml
model:
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]], mu: -0.5}
    y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]], mu: -0.5}
  n_flavors: 1
  g: 0.5
  r: 2
  u: 1
  c: 3
  L: 12
  beta: 10
