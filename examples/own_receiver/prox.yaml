# `diffuse`, with a CNN in place of its prox.
defaults: [diffuse, _self_]
name: cnn_prox
layer:
  prox: {_target_: networks.MapCnn, width: 16}
weights: null
