# @package _global_
# All receivers: accuracy against time.
defaults:
  - _paper_figure
  - override /scenario: three_close
  - _self_
snr_db: [12]
cache: null  # Times are to be measured now.
precision: single
out: outputs/receivers
figures: [tradeoff]
hydra:
  sweeper:
    params:
      receiver: lmmse,mp,omp,sbl,two_step,ordinary,paper,tuned,unrolled,neural,turbo,diffuse,isac,lmmse_csi,ep_csi
