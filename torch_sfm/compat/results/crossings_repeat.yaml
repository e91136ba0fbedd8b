# A long, independent repeat of the one run of crossings_check whose Binder cumulant lies off the others.
# That run was picked for its result, so this one is kept out of runs/results and enters no crossing.
#   torchrun tools/sample.py recipes/results/crossings_repeat.yaml
model:
  bands: v1
  L: 24
  beta: 7
  r: 1.068
  twist: [0.5, 0.5]

run:
  dir: runs/crossings_repeat
  seed: 1
  warmup: 80
  samples: 3000

observables: [order_parameter]
