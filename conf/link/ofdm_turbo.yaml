# @package _global_
defaults:
  - override /frame: ofdm
  - override /receiver: turbo
  - _self_
frame: {band: centred}
label: OFDM, turbo
link: ofdm_turbo
