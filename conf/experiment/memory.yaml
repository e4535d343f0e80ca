# @package _global_
# Block errors with and without a power map that lasts, on steady paths and on TDL-C.
defaults:
  - _paper_figure
  - override /frame: spread_rich
  - override /receiver: diffuse
  - override /code: ldpc
  - _self_
known_noise: false
sequence: 20
snr_db: [8, 10, 12]
frames: 1000
batch_size: 100
precision: single
out: outputs/memory
figures: [bler]
hydra:
  sweeper:
    params:
      scenario: five_paths,tdl_c_rich
      follow: false,true
