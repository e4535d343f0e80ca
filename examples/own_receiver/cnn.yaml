# The layers of `unrolled`, with a CNN in place of their symbol step.
defaults: [unrolled, _self_]
layer:
  symbols: {_target_: networks.GridCnn, width: 16, _per_layer_: true}
layers: 4
weights: null
