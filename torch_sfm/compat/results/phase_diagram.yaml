# The Binder crossings of v1 at five temperatures, and from the same runs the exponent ν.
# These lattices are quick, but too small below T = 0.2. The recipe crossings has larger ones.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/phase_diagram.yaml
model:
  bands: v1
  twist: [0.35, 0.6]  # with it, the one-loop r_c of each of these sizes is within 0.01 of a large lattice's

run:
  dir: runs/results/phase_diagram
  warmup: 60
  samples: 600

observables: [order_parameter]

# The values of r lie around the one-loop r_c, and closer together at low temperature, where the curves are steeper.
scan:
  model.beta: [5, 7, 10, 14, 20]
  model.L: [8, 12, 16]
  let.shift: [-0.07, -0.03, 0.01, 0.05]
  model.r: round(1000 * (one_loop_r(L=48) + shift * sqrt(10 / beta))) / 1000
