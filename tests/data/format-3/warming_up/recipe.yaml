model:
  L: 4
  Ly: null
  beta: 0.4
  bands: v1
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
  Q:
  - 1
  - 1
  g_map: null
  r_map: null
  disorder: null
  terms: null
run:
  dir: warming_up
  seed: 0
  warmup: 20
  samples: 10
  effective_samples: null
  until: null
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
  bias: true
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
target:
  correlation_ratio: 0.75
  density: 1.9
  start: model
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
  green:
    name: green
    every: 1
    noise_vectors: 1
    tolerance: 1.0e-05
  superfluid_density:
    name: superfluid_density
    every: 1
    noise_vectors: 2
    tolerance: 0.0001
  local_susceptibility: null
  pairing: null
  charge: null
  transport: null
