# `diffuse`, with targets by a tapered CFAR.
defaults: [diffuse, _self_]
name: cfar
finish:
  targets: {_target_: cfar.TaperedCfar, taper: 0.25, guard: 2, reach: 4}
