# @package _global_
# Block errors on TDL-C: a guard against a spread pilot, and the decoder in the loop against after it.
defaults:
  - _paper_figure
  - override /frame: rich
  - override /scenario: tdl_c_rich
  - override /receiver: diffuse
  - override /code: ldpc
  - _self_
known_noise: false
snr_db: [8, 10, 12, 14, 16]
frames: 200
batch_size: 50
precision: single
out: outputs/coded
figures: [bler]
hydra:
  sweeper:
    params:
      frame: rich,spread_rich
      code.in_loop: true,false
