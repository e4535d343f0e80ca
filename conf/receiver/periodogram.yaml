# The decoding of `isac`, and targets by peaks of a tapered periodogram.
defaults: [isac, _self_]
name: periodogram
finish:
  targets: {_target_: otfs_torch.stages.Periodogram}
