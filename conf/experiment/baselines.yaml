# @package _global_
# The usual baselines beside our receivers, on fractional and on whole-bin paths.
defaults:
  - _paper_figure
  - override /scenario: three_close
  - _self_
frames: 1000
batch_size: 50
out: outputs/baselines
figures: [ebn0]
baseline: turbo
hydra:
  sweeper:
    params:
      receiver: lmmse,mp,omp,sbl,paper,neural,turbo
      scenario.whole_bins: false,true
