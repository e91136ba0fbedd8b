# The model of Bauer, Schattner, Trebst and Berg, Phys. Rev. Research 2, 023008 (2020), with the parameters of the
# example input of their code (github.com/carstenbauer/dqmc, app/dqmc.in.xml). g is their λ.
# Their band y has the hoppings −0.5 and −1, and their coupling no sign (−1)^(x+y): a shift of that band by Q makes
# it ours. They split exp(−ΔτH) and thread a flux through the lattice, so results differ at order Δτ and in small L.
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
