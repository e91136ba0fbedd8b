model:
  name: striped.py:Striped
  depth: 1.0
  L: 4
  beta: 0.4
  bands: v5
  r: 1.26
  u: 0.0
  c: 3.0
  g: 0.9899494936611666
  dtau: 0.1
  n_flavors: 2
  n_components: 3
  slicing: linear
  twist:
  - 0.0
  - 0.0
  g_map: null
  r_map: null
  disorder: null
run:
  dir: runs/v5_nameStriped_depth1_L4_beta0.4_r1.26_seed0_b96627
  seed: 0
  warmup: 4
  samples: 4
  effective_samples: null
  max_time: null
  device: cpu
  precision: single
  threads: null
  start_from: null
  checkpoint_every: 30
  tensorboard: false
  progress: false
  accept_changed_code: false
  fields_every: null
sampler:
  name: hmc
  action:
    name: filtered
    tolerance: null
    restart: 12
    max_iterations: 2000
    kernel: auto
    root: auto
  integrator: quadrature
  drift_first: true
  harmonic: true
  persistence: null
  jitter: false
  step_spread: 0.5
  initial_order: null
tuners:
  metric:
    name: force
  step_size:
    name: dual_averaging
    target_acceptance: 0.8
  length:
    name: jump
  tolerance:
    name: force
observables:
  order_parameter:
    name: order_parameter
    every: 1
  susceptibility: null
  identity: null
  green: null
  superfluid_density: null
  local_susceptibility: null
  pairing: null
  charge: null
  transport: null
