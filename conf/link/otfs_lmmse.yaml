# @package _global_
defaults:
  - override /frame: sdr
  - override /receiver: lmmse
  - _self_
frame: {band: centred, prefix: 2}
label: OTFS, lmmse
link: otfs_lmmse
