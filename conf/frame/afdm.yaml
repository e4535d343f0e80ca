# AFDM on the paper's 128 cells, with 48 in a row left empty around the pilot.
defaults: [paper, _self_]
waveform: afdm
guard: [1, all]
