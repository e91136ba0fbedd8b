# The Binder crossings of v1 at five temperatures. crossings_check adds a third size, and crossings_below a lower r.
#   torchrun --nproc-per-node 2 tools/sample.py recipes/results/crossings.yaml
model:
  bands: v1
  twist: [0.5, 0.5]  # it cancels the largest part of the shell effect, wherever the Fermi surface lies

run:
  dir: runs/results/crossings
  warmup: 80

observables: [order_parameter]

# The values of r lie around a guess of the crossing: the one-loop r_c, with a correction from short trial runs.
# The cumulant is noisiest without order, so a larger r gets more samples. So does the small lattice, which is cheap.
scan:
  model.beta: [5, 7, 10, 14, 20]
  model.L: [16, 32]
  let.shift: [-0.02, 0.005, 0.03]
  model.r: round(1000 * (one_loop_r(L=48) + 0.035 - 0.23 / beta + shift)) / 1000
  run.samples: round((700 + 15000 * shift) * 32 / L)
