# For frame=ofdm: interpolated pilots, and one tap a cell.
name: one_tap
start:
  interpolate: {_target_: otfs_torch.stages.PilotInterpolation, leak: 0.003, margin: 0.5}
  detect: {_target_: otfs_torch.stages.OneTap}
noise_estimator: turbo
chunk_cells: 16384
