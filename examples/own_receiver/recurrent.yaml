# `diffuse`, with a recurrent network in place of its prox.
defaults: [diffuse, _self_]
name: recurrent
layer:
  prox: {_target_: networks.RecurrentProx}
layers: 6
weights: null
