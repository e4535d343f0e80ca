name: mine
start: {}
layer:
  modulation:
    _target_: otfs_torch.stages.Modulation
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
  shrink:
    _target_: stage.Shrink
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
  noise:
    _target_: otfs_torch.stages.NoiseEstimate
    always: false
  demap:
    _target_: otfs_torch.stages.Demap
layers: 2
learn:
- '*.step'
- '*.momentum'
- layer.prox.threshold
- '*.penalty'
- '*.scale'
- '*.leak'
shared: false
conditioned: true
weights: weights.safetensors
noise_estimator: null
max_paths: 8
code: /tmp/project
