# Pairing and the superfluid density of v1 against T, at the paper's coupling and its critical r.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/superconductivity.yaml
model:
  bands: v1
  L: 16
  r: 1.26
  twist: [0.5, 0.25]

run:
  dir: runs/results/superconductivity
  warmup: 60
  samples: 300

observables:
  green: off
  pairing: {every: 2}
  superfluid_density: {every: 2, noise_vectors: 8}  # ρs is noisy, and must be told from 2T/π at the lowest T

scan:
  model.beta: [5, 10, 20, 40]
