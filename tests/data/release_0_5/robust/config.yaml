snr_db:
- 6
- 12
frames: 10
seed: 0
known_noise: true
sounding: null
sequence: 5
drift: 0.0
follow: true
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
out: wrobust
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
  _target_: otfs_torch.channel.DelayProfile
  profile: tdl_c
  speed: 30.0
  max_doppler_hz: null
  rays: 20
  max_azimuth_deg: 60.0
  delay_spread_s: 3.0e-07
receiver:
  name: robust
  start:
    noise:
      _target_: otfs_torch.stages.FirstNoise
      under_db: 25.0
  layer:
    modulation:
      _target_: otfs_torch.stages.Modulation
    channel:
      _target_: otfs_torch.stages.FieldStep
      steps:
      - 4
      - 2
      exact: true
    prox:
      _target_: otfs_torch.stages.PowerMapProx
      updates: 1
      first_updates: 1
    error:
      _target_: otfs_torch.stages.FieldError
      scale: 1.0
      leverage: true
    detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 1
      damping: 0.2
      solver: matrix_free
      tolerance: 0
      steps: null
      warm: true
    noise:
      _target_: otfs_torch.stages.FieldNoise
      scale: 1.0
      converging: true
    cancel:
      _target_: otfs_torch.stages.CancelInterference
      _before_: channel
      network:
        _target_: otfs_torch.stages.InterferenceNetwork
      denoiser: null
      fixed_rule: true
      damping: 0.3
      caution: 1.5
  finish:
    noise:
      _target_: otfs_torch.stages.FieldNoise
  layers: 20
  stop:
    _target_: otfs_torch.stages.SymbolStop
    change: 0.003
    first: 2
    channel: 0.1
  learn: []
  weights: shipped
  chunk_cells: 65536
hardware: {}
array:
  elements: null
  spacing: null
  positions_m: null
  phases_deg: null
interferer:
  _target_: otfs_torch.channel.Clicks
  power_db: 0.0
  azimuth_deg: null
  rate:
  - 0.004
  - 0.05
  decay:
  - 0.2
  - 4.0
code: {}
