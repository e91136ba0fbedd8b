# The paper's next step: the nesting v at fixed λ = g²c²/v. Here λ is that of its v1.
# r follows g² as the one-loop r_c does. `torch-sfm one-loop fixed_lambda` shows how near that is to each r_c.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/fixed_lambda.yaml
model:
  L: 20
  beta: 40

run:
  effective_samples: 100
  samples: 5000

scan:
  model.bands: [v1, v2, v3, v4, v5]
  model.g: sqrt(59 * v) / c
  model.r: 1.26 * g**2 / 0.98
