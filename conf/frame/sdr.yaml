# The paper's frame as a radio sends it.
defaults: [paper, _self_]
band: centred
prefix: 8
