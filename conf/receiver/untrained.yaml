# `unrolled` before training.
defaults: [unrolled, _self_]
name: untrained
weights: null
