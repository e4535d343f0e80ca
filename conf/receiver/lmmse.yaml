# The channel read off the pilot region, then LMMSE.
name: lmmse
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff}
  lmmse: {_target_: otfs_torch.stages.Lmmse, solver: auto}
noise_estimator: quick
chunk_cells: 8192
