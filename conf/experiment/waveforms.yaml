# @package _global_
# OTFS, OFDM and AFDM with the same receiver, code, chirp pilot and block prefixes, on TDL-C.
defaults:
  - _paper_figure
  - override /frame: spread
  - override /scenario: tdl_c
  - override /receiver: diffuse
  - override /code: ldpc
  - _self_
frame: {M: 16, band: centred, block_prefix: 2}
scenario: {speed: 30.0, delay_spread_s: 300.0e-9}
known_noise: false
snr_db: [3, 6, 9, 12]
frames: 200
batch_size: 50
precision: single
out: outputs/waveforms
figures: [bler]
hydra:
  sweeper:
    params:
      frame.waveform: otfs,ofdm,afdm
