# The paper's layer for a channel that is a field: a step, a learned prox and expectation propagation.
name: diffuse
start:
  noise: {_target_: otfs_torch.stages.FirstNoise, under_db: 25.0}
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  channel: {_target_: otfs_torch.stages.FieldStep, steps: 4}
  prox: {_target_: otfs_torch.stages.PowerMapProx, updates: 1, first_updates: 2}
  error: {_target_: otfs_torch.stages.FieldError, scale: 1.0}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 1, damping: 0.3, solver: matrix_free, tolerance: 0, steps: 12}
  noise: {_target_: otfs_torch.stages.FieldNoise, scale: [0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 1.0]}
finish:  # For a frame that a code has let go early.
  noise: {_target_: otfs_torch.stages.FieldNoise}
layers: 12
learn: []  # The prox has a network. Learned noise scales make small frames stall.
weights: shipped  # Or a path, or null for the fixed rule.
chunk_cells: 16384
