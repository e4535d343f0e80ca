frame:
  M: 8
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
  band: one_sided
  time: one_sided
  prefix: 0
  block_prefix: 0
  padding: 0
  block_padding: 0
  delay_pulse: sinc
  doppler_pulse: sinc
  rolloff: 0.35
  layout: spread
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
  targets: 2
  separation: 2
  max_delay: 1.5
  max_doppler: 1.5
  whole_bins: false
  max_azimuth_deg: 60.0
hardware: {}
array:
  elements: null
  spacing: null
  positions_m: null
  phases_deg: null
interferer: {}
code: {}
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
      steps:
      - 4
      - 2
      exact: true
    prox:
      _target_: otfs_torch.stages.PowerMapProx
      updates:
      - 1
      - 1
      - 0
      - 1
      - 0
      - 1
      - 1
      - 1
      - 1
      - 1
      - 0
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
  finish:
    noise:
      _target_: otfs_torch.stages.FieldNoise
  layers: 2
  stop: null
  learn: []
  weights: shipped
  chunk_cells: 65536
trainer:
  max_epochs: 1
  gradient_clip_val: 0.2
  log_every_n_steps: 10
  enable_progress_bar: false
  devices: 1
data:
  snr_db:
  - -2
  - 32
  targets:
  - 1
  - 2
  - 3
  modulations: null
  batch_size: 4
  file: null
loss:
  bits: 1.0
  channel: 1.0
  residual: 0.0
  cross_entropy: 0.0
learn_frame:
- pilot
- alphabet
layer_loss: 0.0
optimizer: {}
scheduler: {}
sequence: null
drift: 0.0
follow: false
known_noise: false
freeze:
- '*'
frame_clip: null
learning_rate: 0.012
weight_decay: 0.3
steps_per_epoch: 2
validation_batches: 1
tensorboard: false
seed: 0
out: w
device: cpu
precision: double
threads: null
