# The algorithm of Lunts, Albergo and Lindsey as published, on their benchmark's smallest lattice.
# It is the baseline of every speed figure, and takes hours; try it with model.L=8 model.beta=4.
#   torchrun tools/sample.py recipes/paper_algorithm.yaml
model:
  bands: v2
  r: 1.26
  L: 20
  beta: 10

run:
  warmup: 500
  samples: 2000

sampler:
  action:
    name: paper
    preconditioner: true
  integrator: leapfrog
  drift_first: false
  harmonic: false
  persistence: 0
  jitter: true

tuners:
  metric: paper
  step_size: paper
  length: paper
  tolerance: off
