# The main job: χ(ω,q) at the critical point of the best nested bands.
#   torchrun tools/sample.py recipes/critical_v5.yaml
model:
  bands: v5
  r: 1.26
  L: 20
  beta: 20

run:
  warmup: 300
  samples: 1600
