# `noise_estimator: quick`: a rough decoding in any alphabet, for what it leaves unexplained.
name: quick
layer:
  channel: {_target_: otfs_torch.stages.ChannelStep, long: true, step: 1.0, basis_tolerance: 1.0e-2}
  prox: {_target_: otfs_torch.stages.AnmProx, threshold: [2.0, 3.0], tolerance: 30.0, max_steps: 2, first_steps: 3}
  refit: {_target_: otfs_torch.stages.GainRefit}
  interference: {_target_: otfs_torch.stages.ResidualNoise, scale: 0.5}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 1, damping: 0.1, solver: matrix_free, tolerance: 0.1, steps: 2}
finish:
  refine: {_target_: otfs_torch.stages.PathRefinement, steps: 2}
  noise: {_target_: otfs_torch.stages.NoiseEstimate}
layers: 4
max_paths: 8
