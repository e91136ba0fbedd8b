model:
  L: 4
  beta: 0.4
  bands: v1
  r: 1.5
  u: 0.0
  c: 3.0
  g: 0.9899494936611666
  dtau: 0.1
  n_flavors: 1
  n_components: 3
  slicing: linear
  twist:
  - 0.0
  - 0.0
  g_map: null
  r_map: null
  disorder: null
run:
  dir: runs/scan_a89fc4/r=1.5
  seed: 0
  warmup: 20
  samples: 10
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
  name: nuts
  action:
    name: filtered
    tolerance: null
    restart: 12
    max_iterations: 2000
    kernel: auto
    root: auto
  integrator: three_stage
  drift_first: true
  harmonic: true
  max_depth: 8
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
  susceptibility:
    name: susceptibility
    every: 1
  identity:
    name: identity
    every: 1
    noise_vectors: 1
  green: null
  superfluid_density: null
  local_susceptibility: null
  pairing: null
  charge: null
  transport: null
