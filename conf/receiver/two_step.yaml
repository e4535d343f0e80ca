# Search the pilot's response on the grid, refine locally, then LMMSE. The data are never fed back.
name: two_step
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff}
  noise: {_target_: otfs_torch.stages.GuardNoise}
  interference: {_target_: otfs_torch.stages.Interference, solver: matrix_free}
  search: {_target_: otfs_torch.stages.PathBirthDeath, false_alarm: 3.0e-3, births: 8, oversampling: 1}
  lmmse: {_target_: otfs_torch.stages.Lmmse, solver: auto}
noise_estimator: turbo
double: true
chunk_cells: 16384
