# A coupling and a boson mass that vary at random from site to site, averaged over eight realisations.
# Spatial disorder is the subject of arXiv:2410.05365; these parameters are our own, and reproduce nothing from there.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/disorder.yaml
model:
  bands: v1
  L: 12
  beta: 5
  r: 1.6
  u: 0.1
  slicing: exponential
  twist: [0.5, 0.25]
  disorder: {g: 0.3, r: 0.2}

run:
  warmup: 100
  samples: 400

observables: {green: {every: 4}, superfluid_density: off}

scan:
  model.disorder.seed: [1, 2, 3, 4, 5, 6, 7, 8]
