# @package _global_
# The receivers on ITU Vehicular A with 815 Hz of Doppler.
defaults:
  - _paper_figure
  - override /frame: vehicular
  - override /scenario: vehicular_a
  - _self_
scenario:
  max_doppler_hz: 815.0
snr_db: [10, 14, 18, 22]
frames: 1000
out: outputs/vehicular
figures: [ber]
baseline: lmmse_csi
hydra:
  sweeper:
    params:
      receiver: turbo,lmmse_csi,tuned,lmmse
