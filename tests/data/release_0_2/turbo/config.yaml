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
objective: {}
out: full
cache: null
device: cpu
precision: double
threads: null
frame:
  M: 8
  'N': 16
  modulation: qpsk
  mapping: 3gpp
  fill: rows
  subcarrier_spacing: 30000.0
  carrier_frequency: 24000000000.0
  waveform: otfs
  band: centred
  time: one_sided
  prefix: 8
  block_prefix: 0
  delay_pulse: sinc
  doppler_pulse: sinc
  rolloff: 0.35
  layout: embedded
  zero_rows: 0
  pilot: null
  pilot_amplitude: null
  pilot_phase: 0.0
  pilot_power: 0.5
  chirp: 6.5
  pilot_spacing:
  - 2
  - 3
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
  _target_: otfs_torch.channel.DelayProfile
  profile: vehicular_a
  speed: 30.0
  max_doppler_hz: null
  rays: 1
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
    modulation:
      _target_: otfs_torch.stages.Modulation
    refine:
      _target_: otfs_torch.stages.PathRefinement
      steps: 4
    search:
      _target_: otfs_torch.stages.PathBirthDeath
      false_alarm: 0.003
      threshold: 1.0
      births: 3
      spread_start:
      - 0.4
      - 0.4
      - 0.4
      - 0.6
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
hardware:
  amplifier:
    _target_: otfs_torch.channel.Amplifier
    model: rapp
    backoff_db: 4.0
    smoothness: 2.0
  carrier:
    _target_: otfs_torch.channel.CarrierOffset
    most_hz: 100.0
  phase_noise:
    _target_: otfs_torch.channel.PhaseNoise
    linewidth_hz: 10.0
  iq:
    _target_: otfs_torch.channel.IqImbalance
    gain_db: 0.2
    phase_deg: 1.0
  dc:
    _target_: otfs_torch.channel.DcOffset
    level_db: -35.0
  quantiser:
    _target_: otfs_torch.channel.Quantiser
    bits: 8
    headroom_db: 12.0
