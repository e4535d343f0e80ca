# @package _global_
# Zak-OTFS against CP-OFDM on the same channels. A `link` is a frame with its simple receiver, or with `turbo`.
defaults:
  - _paper_figure
  - override /scenario: vehicular_a
  - _self_
snr_db: [6, 12, 18, 24]
frames: 1000
batch_size: 50
out: outputs/speed
figures: [speed]
hydra:
  sweeper:
    params:
      link: otfs_lmmse,otfs_turbo,ofdm_one_tap,ofdm_turbo
      scenario.speed: 2,10,20,30,36
