snr_db:
- 6
- 12
frames: 20
seed: 0
known_noise: true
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
out: turbo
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
  band: centred
  prefix: 8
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
  targets: 3
  separation: 2
  max_delay: 1.5
  max_doppler: 1.5
receiver:
  name: turbo
  start:
    read_off:
      _target_: otfs_torch.stages.PilotReadOff
    noise:
      _target_: otfs_torch.stages.GuardNoise
    interference:
      _target_: otfs_torch.stages.Interference
      solver: matrix_free
  layer:
    refine:
      _target_: otfs_torch.stages.PathRefinement
      steps: 4
    search:
      _target_: otfs_torch.stages.PathBirthDeath
      false_alarm: 0.003
      threshold: 1.0
      births: 3
    noise:
      _target_: otfs_torch.stages.NoiseEstimate
    detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 2
      damping: 0.3
      inflation: 7.0
      solver: auto
    interference:
      _target_: otfs_torch.stages.Interference
      solver: auto
  layers: 16
  stop:
    _target_: otfs_torch.stages.NoiseStop
    channel: 0.3
    symbols: 0.001
  learn:
  - layer.*
  shared: false
  conditioned: false
  weights: null
  max_paths: 16
  double: true
  chunk_cells: 10240
