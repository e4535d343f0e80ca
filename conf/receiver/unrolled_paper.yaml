# The first K iterations of `paper`, with its coefficients as the start of training.
defaults: [paper, _self_]
name: unrolled_paper
layers: 8
stop: null
learn: ["layer.*.step", "layer.*.momentum", "layer.prox.threshold", "start.penalty.penalty"]
shared: false
conditioned: false
weights: null
