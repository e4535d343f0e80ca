# @package _global_
defaults:
  - override /frame: sdr
  - override /receiver: turbo
  - _self_
frame: {band: centred, prefix: 2}
label: OTFS, turbo
link: otfs_turbo
