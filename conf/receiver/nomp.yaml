# The decoding of `isac`, and targets by Newtonised orthogonal matching pursuit.
defaults: [isac, _self_]
name: nomp
finish:
  targets: {_target_: otfs_torch.stages.Nomp}
