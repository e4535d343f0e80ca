# The decoding of `isac`, and targets by two-dimensional MUSIC.
defaults: [isac, _self_]
name: music
finish:
  targets: {_target_: otfs_torch.stages.Music}
