# @package _global_
# Lost frames under a radar that is as strong as the signal: no help, the fixed rule, and the network.
defaults:
  - _paper_figure
  - override /frame: rich
  - override /scenario: tdl_c_rich
  - override /interferer: sweeps
  - override /code: ldpc
  - _self_
known_noise: false
snr_db: [16, 22]
frames: 100
batch_size: 50
precision: single
out: outputs/interference
figures: [bler]
hydra:
  sweeper:
    params:
      receiver: diffuse,robust_fixed,robust
