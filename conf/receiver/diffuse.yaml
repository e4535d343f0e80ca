# The paper's layer for a channel that is a field: a step, a learned prox and expectation propagation.
name: diffuse
start:
  noise: {_target_: otfs_torch.stages.FirstNoise, under_db: 25.0}
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  channel: {_target_: otfs_torch.stages.FieldStep, steps: [4, 2], exact: true}
  prox: {_target_: otfs_torch.stages.PowerMapProx, updates: [1, 1, 0, 1, 0, 1, 1, 1, 1, 1, 0], first_updates: 1}
  error: {_target_: otfs_torch.stages.FieldError, scale: 1.0, leverage: true}
  detect:
    _target_: otfs_torch.stages.ExpectationPropagation
    rounds: 1
    damping: 0.2
    solver: matrix_free
    tolerance: 0
    steps: null  # Three for every two bits of a symbol.
    warm: true
  noise: {_target_: otfs_torch.stages.FieldNoise, scale: 1.0, converging: true}
finish:
  noise: {_target_: otfs_torch.stages.FieldNoise}
  rivals: {_target_: otfs_torch.stages.Rivals, inflation: 2.0}
layers: 12
stop: {_target_: otfs_torch.stages.SymbolStop, change: 3.0e-3, first: 2, channel: 0.1}
learn: []  # The prox has a network.
weights: shipped  # Or a path, or null for the fixed rule.
shipped: {no_guard: diffuse_spread_edges, default: diffuse_embedded_edges}
chunk_cells: 65536
