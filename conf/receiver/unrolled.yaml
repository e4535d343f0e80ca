# K layers of the paper's stages with learned coefficients. The values here are the untrained start.
name: unrolled
start: {}
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  noise: {_target_: otfs_torch.stages.NoiseEstimate}  # Raises the threshold while data still interfere.
  channel: {_target_: otfs_torch.stages.ChannelStep, long: true, step: 0.5, momentum: 0.0, basis_tolerance: 1.0e-3}
  prox: {_target_: otfs_torch.stages.AnmProx, threshold: 4.0328, tolerance: 30.0, max_steps: 2, first_steps: 2}
  build: {_target_: otfs_torch.stages.BuildChannel}
  symbols: {_target_: otfs_torch.stages.SymbolStep, steps: 1, step: 1.0, momentum: 0.5, penalty: 0.05, curvature: peak}
finish:
  prune: {_target_: otfs_torch.stages.PathBirthDeath, births: 0, deaths: 2, steps: 2}
  symbols: {_target_: otfs_torch.stages.SymbolStep, steps: 2, step: 1.0, momentum: 0.5, penalty: 0.05, curvature: peak}
  refine: {_target_: otfs_torch.stages.PathRefinement, steps: 2}
  noise: {_target_: otfs_torch.stages.NoiseEstimate, always: false}
  demap: {_target_: otfs_torch.stages.Demap}
layers: 8
learn: ["*.step", "*.momentum", "layer.prox.threshold", "*.penalty", "*.scale", "*.leak"]
shared: false
conditioned: true
weights: shipped  # Or a path, or null for the untrained start.
shipped: {bpsk: unrolled_bpsk, default: unrolled_qpsk}
noise_estimator: null  # Its layers estimate it.
max_paths: 8
