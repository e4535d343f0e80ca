# Algorithm 2 without momentum.
defaults: [paper, _self_]
name: ordinary
layer:
  channel: {momentum: 0.0}
  symbols: {momentum: 0.0}
