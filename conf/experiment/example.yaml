# @package _global_
# One frame's estimates beside its received grid.
defaults:
  - override /scenario: three_close
  - _self_
snr_db: [20]
frames: 1
figures: [example]
out: outputs/example
