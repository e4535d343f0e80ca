# The paper's stages with the long channel step, a few layers and a gain refit.
# The constants are from `otfs-torch simulate experiment=tune`.
name: tuned
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff}
  lmmse: {_target_: otfs_torch.stages.Lmmse, solver: matrix_free, steps: 4}
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  channel: {_target_: otfs_torch.stages.ChannelStep, long: true, step: 0.85, momentum: 0.4, basis_tolerance: 1.0e-3}
  prox: {_target_: otfs_torch.stages.AnmProx, threshold: 4.3, tolerance: 30.0, max_steps: 2, first_steps: 3}
  build: {_target_: otfs_torch.stages.BuildChannel}
  symbols: {_target_: otfs_torch.stages.SymbolStep, steps: 4, step: 1.8, momentum: 0.5, penalty: 0.28, curvature: peak}
finish:
  merge: {_target_: otfs_torch.stages.MergeAtoms, radius: 0.03}
  refit: {_target_: otfs_torch.stages.GainRefit}
  demap: {_target_: otfs_torch.stages.Demap}
layers: 8
noise_estimator: quick
max_paths: 8
