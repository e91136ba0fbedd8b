# Pairing and the superfluid density of v1 on cooling, at the paper's coupling and its critical r.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/cooling.yaml
model:
  bands: v1
  L: 16
  r: 1.26
  twist: [0.5, 0.25]

run:
  dir: runs/results/cooling
  warmup: 60
  samples: 300

observables:
  green: off
  pairing: {every: 2}

scan:
  model.beta: [5, 10, 20, 40]
