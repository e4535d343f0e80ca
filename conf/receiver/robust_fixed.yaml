# `robust` with the fixed rule alone against the interference.
defaults: [robust, _self_]
name: robust_fixed
layer:
  cancel: {network: null}
