# The read-off of `mp`, with the detector of `turbo`.
name: mp_ep
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff, threshold: 2.0}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 10, damping: 0.5}
noise_estimator: quick
chunk_cells: 8192
