# `robust` decodes, and the field stays the channel. Only what stands out of the clutter is reported.
defaults: [robust, _self_]
name: isac_clutter
finish:
  targets:
    _target_: otfs_torch.stages.TargetsInClutter
    network: null  # The fixed rule. `adapt clutter_only=true` learns one, and sets the threshold.
    false_alarm: 0.05
    threshold: 1.0
