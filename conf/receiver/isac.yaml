# `robust` decodes. The frame is then a known waveform, in which the targets are searched.
defaults: [robust, _self_]
name: isac
layer:
  prox: {updates: [1, 1, 0, 1, 0, 1]}
  error: {retry: 0.45}
finish:
  choose: {_target_: otfs_torch.stages.PathsOrField, false_alarm: 3.0e-3}
  level: {_target_: otfs_torch.stages.NoiseEstimate}
  detect: &detect
    _target_: otfs_torch.stages.ExpectationPropagation
    rounds: 2
    damping: 0.2
    inflation: 4.0
    solver: matrix_free
    tolerance: 0.02
    warm: true
    lean_steps: 3
  weigh: {_target_: otfs_torch.stages.Interference, solver: matrix_free}
  refine: {_target_: otfs_torch.stages.PathRefinement, steps: 3, lean: true}
  search: {_target_: otfs_torch.stages.PathBirthDeath, false_alarm: 3.0e-3, births: 2, deaths: 3, steps: 4, lean: true}
  last_level: {_target_: otfs_torch.stages.NoiseEstimate}
  last_detect: {<<: *detect, rounds: 1}
  # Each of these leaves a frame alone that does not need it.
  tails: {_target_: otfs_torch.stages.PulseTails, range_db: 54.0}
  phase: {_target_: otfs_torch.stages.OscillatorPhase, evidence: 5.0}
  waves: {_target_: otfs_torch.stages.PlaneWaves}
  rivals: {_after_: waves}
layers: 30
first_layers: 12
attempts: 2
double: finish
without_field: turbo  # Its layers serve a frame without data, and a window that is too wide for a field.
max_paths: 16
