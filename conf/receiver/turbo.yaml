# Maximum-likelihood paths and expectation propagation, in turns.
name: turbo
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff}
  noise: {_target_: otfs_torch.stages.GuardNoise}
  interference: {_target_: otfs_torch.stages.Interference, solver: matrix_free}
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  refine: {_target_: otfs_torch.stages.PathRefinement, steps: 4, lean: true}
  search:
    _target_: otfs_torch.stages.PathBirthDeath
    false_alarm: 3.0e-3
    threshold: 1.0
    births: 3
    spread_start: [0.4, 0.4, 0.4, 0.6]
    lean: true
  noise: {_target_: otfs_torch.stages.NoiseEstimate}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 2, damping: 0.3, inflation: 7.0, solver: auto, lean_steps: 5}
  interference: {_target_: otfs_torch.stages.Interference, solver: auto}
finish:  # Each leaves a frame alone that does not need it.
  tails: {_target_: otfs_torch.stages.PulseTails, range_db: 54.0}
  phase: {_target_: otfs_torch.stages.OscillatorPhase, evidence: 5.0}
  waves: {_target_: otfs_torch.stages.PlaneWaves}  # For an array with a geometry.
layers: 16
stop: {_target_: otfs_torch.stages.NoiseStop, channel: 0.3, symbols: 1.0e-3, lean_channel: 20.0}
learn: ["layer.*"]  # The corrections are zero until `train` or `weights` sets them.
shared: false
conditioned: false
weights: null
max_paths: 16
double: true  # Whitening subtracts nearly equal numbers.
chunk_cells: 10240
