# @package _global_
defaults:
  - override /frame: ofdm
  - override /receiver: one_tap
  - _self_
frame: {band: centred}
label: OFDM, one_tap
link: ofdm_one_tap
