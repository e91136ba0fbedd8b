# Where is the model critical at each temperature, on the paper's slices? Each lattice is tuned to its own r_at_target.
#   torchrun tools/sample.py recipes/answers/phase_diagram.yaml
model:
  twist: [0.5, 0.25]

target:
  correlation_ratio: 0.75

run:
  dir: runs/answers/phase_diagram
  warmup: 200
  samples: 400

observables: [order_parameter]

scan:
  model.bands: [v1, v5]
  model.L: [12, 20, 32]
  model.beta: [4, 6, 10, 16, 25, 40]
