# A fourth value of r for the recipe crossings, on the ordered side, so that the curves span every crossing.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/crossings_below.yaml
model:
  bands: v1
  twist: [0.5, 0.5]

run:
  dir: runs/results/crossings_below
  warmup: 80
  samples: 400

observables: [order_parameter]

scan:
  model.beta: [5, 7, 10, 14, 20]
  model.L: [16, 24, 32]
  model.r: round(1000 * (one_loop_r(L=48) + 0.035 - 0.23 / beta - 0.045)) / 1000  # that recipe's r at a shift of −0.045
