# Δ of the paper's five bands, at its lowest temperature.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/delta.yaml
model:
  L: 20
  beta: 80
  r: 1.26

run:
  dir: runs/results/delta
  warmup: 50

observables:
  identity: {every: 1, noise_vectors: 4}
  green: off
  superfluid_density: off

# A larger v lies further from order. The χ⁻¹(0,0) that the fit subtracts is then larger, and needs more samples.
scan:
  model.bands: [v1, v2, v3, v4, v5]
  run.samples: 120 + 10 * round(100 * v)
