# zΔ against the nesting v, with λ = g²c²/v fixed at the value that the paper has for v1.
# The point of v1 itself is that of results/lattice_z_delta.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/fixed_lambda_z_delta.yaml
model:
  L: 80
  beta: 20
  slicing: exponential
  dtau: 0.2
  twist: [0.5, 0.25]

run:
  dir: runs/results/fixed_lambda_z_delta
  warmup: 25
  samples: 80

observables:
  identity: {every: 1}
  green: off
  superfluid_density: off

scan:
  model.bands: [v2, v3, v4, v5]
  model.g: round(1000 * sqrt(59 * v) / c) / 1000
  model.r: 1.01 * one_loop_r(L=80, beta=80)  # for v1, that factor gives the paper's critical point
