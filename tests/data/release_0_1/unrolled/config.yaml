snr_db:
- 6
- 12
frames: 20
seed: 0
known_noise: false
target_errors: null
batch_size: 5
shards: 1
shard: 0
trace: false
label: null
figures: []
baseline: null
objective:
  ber: 1.0
out: unrolled
cache: null
device: cpu
precision: double
threads: null
frame:
  M: 8
  'N': 16
  modulation: qpsk
  subcarrier_spacing: 30000.0
  carrier_frequency: 24000000000.0
  band: one_sided
  prefix: 0
  pilot: null
  pilot_amplitude: null
  pilot_region:
  - 2
  - 3
  guard:
  - 3
  - 4
  delay_window:
  - -0.5
  - 2.0
  doppler_window:
  - -2.0
  - 2.0
  max_delay_s: null
  max_doppler_hz: null
scenario:
  _target_: otfs_torch.channel.RandomTargets
  targets: 2
  separation: 4
  max_delay: 1.5
  max_doppler: 1.5
receiver:
  name: unrolled
  start: {}
  layer:
    noise:
      _target_: otfs_torch.stages.NoiseEstimate
    channel:
      _target_: otfs_torch.stages.ChannelStep
      long: true
      step: 0.5
      momentum: 0.0
      basis_tolerance: 0.001
    prox:
      _target_: otfs_torch.stages.AnmProx
      threshold: 4.0328
      tolerance: 30.0
      max_steps: 2
      first_steps: 2
    build:
      _target_: otfs_torch.stages.BuildChannel
    symbols:
      _target_: otfs_torch.stages.SymbolStep
      steps: 1
      step: 1.0
      momentum: 0.5
      penalty: 0.05
      curvature: peak
  finish:
    prune:
      _target_: otfs_torch.stages.PathBirthDeath
      births: 0
      deaths: 2
      steps: 2
    symbols:
      _target_: otfs_torch.stages.SymbolStep
      steps: 2
      step: 1.0
      momentum: 0.5
      penalty: 0.05
      curvature: peak
    refine:
      _target_: otfs_torch.stages.PathRefinement
      steps: 2
    demap:
      _target_: otfs_torch.stages.Demap
  layers: 8
  learn:
  - '*.step'
  - '*.momentum'
  - layer.prox.threshold
  - '*.penalty'
  - '*.scale'
  - '*.leak'
  shared: false
  conditioned: true
  weights: shipped
  noise_estimator: turbo
  max_paths: 8
