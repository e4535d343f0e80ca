frame:
  M: 8
  'N': 16
  modulation: qpsk
  mapping: 3gpp
  fill: rows
  subcarrier_spacing: 30000.0
  carrier_frequency: 24000000000.0
  waveform: otfs
  band: one_sided
  time: one_sided
  prefix: 0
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
  _target_: otfs_torch.channel.RandomTargets
  targets: 2
  separation: 2
  max_delay: 1.5
  max_doppler: 1.5
  whole_bins: false
hardware:
  amplifier:
    _target_: otfs_torch.channel.Amplifier
    model: rapp
    backoff_db: 4.0
    smoothness: 2.0
receiver:
  name: neural
  start: {}
  layer:
    modulation:
      _target_: otfs_torch.stages.Modulation
      transmitter:
        _target_: otfs_torch.stages.LearnedDistortion
    channel:
      _target_: otfs_torch.stages.ChannelStep
      long: true
      step: 0.7
      momentum: 0.0
      basis_tolerance: 0.001
    prox:
      _target_: otfs_torch.stages.AnmProx
      threshold:
      - 2.0
      - 2.5
      - 3.0
      tolerance: 30.0
      max_steps: 2
      first_steps: 3
    build:
      _target_: otfs_torch.stages.BuildChannel
    interference:
      _target_: otfs_torch.stages.ResidualNoise
    detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 1
      solver: matrix_free
      tolerance: 0.05
      steps: 3
    noise:
      _target_: otfs_torch.stages.ResidualNoise
  finish:
    search:
      _target_: otfs_torch.stages.PathBirthDeath
      births: 2
      deaths: 4
      steps: 3
    noise:
      _target_: otfs_torch.stages.ResidualNoise
    detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 2
      solver: matrix_free
      tolerance: 0.02
      steps: 6
    noise_again:
      _target_: otfs_torch.stages.ResidualNoise
    search_again:
      _target_: otfs_torch.stages.PathBirthDeath
      births: 2
      deaths: 2
      steps: 3
      threshold: 1.4
    refine:
      _target_: otfs_torch.stages.PathRefinement
      steps: 2
    last_noise:
      _target_: otfs_torch.stages.ResidualNoise
    last_detect:
      _target_: otfs_torch.stages.ExpectationPropagation
      rounds: 2
      solver: matrix_free
      tolerance: 0.02
      steps: 6
    final:
      _target_: otfs_torch.stages.ExpectationPropagation
      afresh: true
      rounds: 6
      solver: matrix_free
      tolerance: 0.01
      steps: 10
    distorted:
      _target_: otfs_torch.stages.DistortedDetection
    check:
      _target_: otfs_torch.stages.PilotCheck
  layers: 2
  learn:
  - '*.step'
  - '*.momentum'
  - layer.prox.threshold
  - '*.scale'
  - '*.doubt'
  - '*detect.damping'
  shared: false
  conditioned: disturbance
  weights: null
  max_paths: 10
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
  batch_size: 6
  file: null
loss:
  bits: 1.0
  channel: 1.0
  residual: 0.0
known_noise: true
freeze: []
frame_clip: null
learning_rate: 0.012
weight_decay: 0.3
steps_per_epoch: 2
validation_batches: 1
tensorboard: false
seed: 0
out: tr
device: cpu
precision: double
threads: null
