# Raviteja et al. (2018): the taps above a threshold, then message passing.
name: mp
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff, threshold: 2.0}
  detect: {_target_: otfs_torch.stages.MessagePassing, taps: 16, damping: 0.2, rounds: 30}
noise_estimator: quick
chunk_cells: 8192
