# `diffuse` without its network.
defaults: [diffuse, _self_]
name: fixed_rule
weights: null
