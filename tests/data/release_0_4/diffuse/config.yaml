snr_db:
- 6
- 12
frames: 10
seed: 0
known_noise: false
sounding: null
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
out: diffuse
cache: null
device: cpu
precision: double
threads: null
frame:
  M: 16
  'N': 16
  modulation: 16qam
  mapping: 3gpp
  fill: rows
  subcarrier_spacing: 30000.0
  carrier_frequency: 24000000000.0
  wave_speed: 299792458.0
  waveform: otfs
  chirp_rates: null
  transmitters: 1
  band: centred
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
  - 4
  - 3
  guard:
  - 5
  - 4
  delay_window:
  - -0.5
  - 4.0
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
  name: diffuse
  start:
    noise:
      _target_: otfs_torch.stages.FirstNoise
      under_db: 25.0
  layer:
    modulation:
      _target_: otfs_torch.stages.Modulation
    channel:
      _target_: otfs_torch.stages.FieldStep
      steps: 4
    prox:
      _target_: otfs_torch.stages.PowerMapProx
      updates: 1
      first_updates: 2
    error:
      _target_: otfs_torch.stages.FieldError
      scale: 1.0
    detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 1
      damping: 0.3
      solver: matrix_free
      tolerance: 0
      steps: 12
    noise:
      _target_: otfs_torch.stages.FieldNoise
      scale:
      - 0.5
      - 0.5
      - 0.5
      - 0.5
      - 0.5
      - 0.5
      - 0.5
      - 0.5
      - 0.5
      - 1.0
  finish:
    noise:
      _target_: otfs_torch.stages.FieldNoise
  layers: 12
  learn: []
  weights: shipped
  chunk_cells: 16384
hardware: {}
array:
  elements: null
  spacing: null
  positions_m: null
  phases_deg: null
code: {}
