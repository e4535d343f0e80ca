# A detector that is told the true channel.
told: paths
layer:
  detect: {_target_: networks.OampLayer}
layers: 4
