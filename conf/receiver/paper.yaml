# The paper's Algorithm 2.
name: paper
start:
  read_off: {_target_: otfs_torch.stages.PilotReadOff}
  lmmse: {_target_: otfs_torch.stages.Lmmse, solver: matrix_free, tolerance: 1.0e-4}
  penalty: {_target_: otfs_torch.stages.StartPenalty, penalty: 0.05}
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  channel:
    _target_: otfs_torch.stages.ChannelStep
    step: 1.0
    momentum: {_target_: otfs_torch.stages.Fista, cap: 1.0}
    basis_tolerance: 1.0e-6
    oversampling: 4
  prox:
    _target_: otfs_torch.stages.AnmProx
    threshold: 4.0328
    tolerance: {_target_: otfs_torch.stages.Decay, start: 1.0e-2, scale: 10, power: 1.1}
    solver: newton  # receiver=paper_literal runs Algorithm 1 step for step.
    max_steps: 4
    first_steps: 16
  build: {_target_: otfs_torch.stages.BuildChannel}
  symbols:
    _target_: otfs_torch.stages.SymbolStep
    momentum: {_target_: otfs_torch.stages.Fista, cap: 1.0}
    curvature: power
  penalty: {_target_: otfs_torch.stages.PenaltyHomotopy, growth: 1.1, period: 10, rest: 1.0e-4}
finish:
  merge: {_target_: otfs_torch.stages.MergeAtoms, radius: 0.03}
  demap: {_target_: otfs_torch.stages.Demap, keep_decisions: true}
layers: 400
stop: {_target_: otfs_torch.stages.PaperStop, channel: 1.0e-2, symbols: 1.0e-4}
noise_estimator: turbo
max_paths: 16
double: true  # The gap test subtracts nearly equal numbers.
