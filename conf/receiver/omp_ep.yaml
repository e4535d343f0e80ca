# The paths of `omp`, with the detector of `turbo`.
defaults: [omp, _self_]
name: omp_ep
start:
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 10, damping: 0.5}
