# χ⁻¹(0,0) against r, which shows whether the transition is continuous.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/transition.yaml
model:
  L: 20
  beta: 40

run:
  dir: runs/paper/transition
  warmup: 200
  samples: 1500

observables: {identity: off, green: off, superfluid_density: off}

scan:
  model.bands: [v1, v2, v3, v4, v5]
  model.r: [1.14, 1.18, 1.21, 1.24, 1.27, 1.31, 1.36]
