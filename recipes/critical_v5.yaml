# The main job: χ(ω,q) at the critical point of the best nested bands.
#   torchrun tools/sample.py recipes/critical_v5.yaml
model:
  bands: v5
  r: 1.26
  L: 20
  beta: 20

run:
  warmup: 100
  samples: 400

# Often enough that even this short run has 50 effective samples of each.
observables:
  green: {every: 4}
  superfluid_density: {every: 4, noise_vectors: 2}
