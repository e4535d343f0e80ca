# The paths of `sbl`, with the detector of `turbo`.
defaults: [sbl, _self_]
name: sbl_ep
start:
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 10, damping: 0.5}
