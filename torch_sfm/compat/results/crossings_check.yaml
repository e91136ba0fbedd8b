# A third size for the recipe crossings. It tests that the curves meet in one point, for which short runs suffice.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/crossings_check.yaml
model:
  bands: v1
  L: 24
  twist: [0.5, 0.5]

run:
  dir: runs/results/crossings_check
  warmup: 80
  samples: 300

observables: [order_parameter]

scan:
  model.beta: [5, 7, 10, 14, 20]
  let.shift: [-0.02, 0.005, 0.03]
  model.r: round(1000 * (one_loop_r(L=48) + 0.035 - 0.23 / beta + shift)) / 1000
