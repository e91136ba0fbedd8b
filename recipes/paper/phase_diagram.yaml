# Crossings at more temperatures; with paper/binder they give r_c(T).
# The formula is a rough r_c(T), and the shifts bracket it.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/paper/phase_diagram.yaml
run:
  dir: runs/paper/phase_diagram
  samples: 4000

observables: {identity: off, green: off, superfluid_density: off}

scan:
  model.bands: [v1, v2, v3, v4, v5]
  model.beta: [5, 7, 14, 20]
  model.L: [20, 24, 32]
  let.shift: [-0.06, -0.03, 0, 0.03, 0.06]
  model.r: round(127 - 83 * beta**-0.81) / 100 + shift
