# Bands of your own at a fixed density, for which one command finds r_c(T) and the exponents there.
#   torchrun --standalone --nproc-per-node 2 tools/critical.py recipes/own_bands.yaml
# Each hop is [dx, dy, t]. There is no mu and no r, since both are tuned.
model:
  bands:
    x: {hoppings: [[1, 0, 1.0], [0, 1, 0.5]]}
    y: {hoppings: [[1, 0, 0.5], [0, 1, 1.0]]}
  slicing: exponential
  dtau: 0.2

target:
  density: 1.7
