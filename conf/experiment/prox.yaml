# @package _global_
# The paper's algorithm, its unrolled form and a learned prox, on TDL-C. The first two need PSK.
defaults:
  - _paper_figure
  - override /frame: rich
  - override /scenario: tdl_c_rich
  - _self_
frame: {modulation: 8psk}
snr_db: [10, 14, 18, 22]
frames: 100
batch_size: 25
precision: single
out: outputs/prox
figures: [ber]
hydra:
  sweeper:
    params:
      receiver: paper,unrolled,diffuse,ep_csi
