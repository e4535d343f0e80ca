# CP-OFDM with the paper's 8 subcarriers and 16 symbols, and 24 scattered pilots.
defaults: [paper, _self_]
waveform: ofdm
block_prefix: 2
layout: scattered
