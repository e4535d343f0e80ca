# The paper's grid with data in every cell, under a chirp.
defaults: [paper, _self_]
layout: spread
