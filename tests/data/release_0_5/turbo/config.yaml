snr_db:
- 6
- 12
frames: 10
seed: 0
known_noise: false
sounding: null
sequence: null
drift: 0.0
follow: false
target_errors: null
target_block_errors: null
batch_size: 5
shards: 1
shard: 0
trace: false
label: null
figures: []
baseline: null
objective: {}
out: wturbo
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
  wave_speed: 299792458.0
  waveform: otfs
  chirp_rates: null
  transmitters: 1
  band: one_sided
  time: one_sided
  prefix: 0
  block_prefix: 0
  padding: 0
  block_padding: 0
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
  _target_: otfs_torch.channel.RandomTargets
  targets: 3
  separation: 2
  max_delay: 1.5
  max_doppler: 1.5
  whole_bins: false
  max_azimuth_deg: 60.0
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
      lean: true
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
      lean: true
    noise:
      _target_: otfs_torch.stages.NoiseEstimate
    detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 2
      damping: 0.3
      inflation: 7.0
      solver: auto
      lean_steps: 5
    interference:
      _target_: otfs_torch.stages.Interference
      solver: auto
  finish:
    tails:
      _target_: otfs_torch.stages.PulseTails
      range_db: 54.0
    phase:
      _target_: otfs_torch.stages.OscillatorPhase
      evidence: 5.0
    waves:
      _target_: otfs_torch.stages.PlaneWaves
  layers: 16
  stop:
    _target_: otfs_torch.stages.NoiseStop
    channel: 0.3
    symbols: 0.001
    lean_channel: 20.0
  learn:
  - layer.*
  shared: false
  conditioned: false
  weights: null
  max_paths: 16
  double: true
  chunk_cells: 10240
hardware: {}
array:
  elements: null
  spacing: null
  positions_m: null
  phases_deg: null
interferer: {}
code: {}
