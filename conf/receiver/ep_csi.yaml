# A bound: expectation propagation, told the paths.
name: ep_csi
told: paths
layer:
  modulation: {_target_: otfs_torch.stages.Modulation}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 10, damping: 0.5, solver: auto}
finish:
  rivals: {_target_: otfs_torch.stages.Rivals}
layers: 1
noise_estimator: turbo
double: true
chunk_cells: 16384
