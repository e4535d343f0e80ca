# @package _global_
# Each channel estimator with its usual detector, and with the same one.
defaults:
  - _paper_figure
  - override /scenario: three_close
  - _self_
snr_db: [10, 20]
frames: 1000
batch_size: 50
out: outputs/detectors
figures: [ber]
baseline: turbo
hydra:
  sweeper:
    params:
      receiver: mp,mp_ep,omp,omp_ep,sbl,sbl_ep,sbl_mp,turbo
