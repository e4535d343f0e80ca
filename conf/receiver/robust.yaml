# `diffuse`, with the interference as a third unknown.
defaults: [diffuse, _self_]
name: robust
layer:
  cancel:
    _target_: otfs_torch.stages.CancelInterference
    _before_: channel
    network: {_target_: otfs_torch.stages.InterferenceNetwork}
    denoiser: null  # One more to choose from: your own, or the one that `adapt` has learned.
    fixed_rule: true
    damping: 0.3
    caution: 1.5
  prox: {updates: 1}
layers: 20
