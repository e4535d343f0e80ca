# The paths of `sbl`, with the detector of `mp`.
defaults: [sbl, _self_]
name: sbl_mp
start:
  detect: {_target_: otfs_torch.stages.MessagePassing, taps: 16, damping: 0.2, rounds: 30}
