defaults: [unrolled, _self_]
layer:
  shrink: {_target_: stage.Shrink}
layers: 2
weights: null
code: .
