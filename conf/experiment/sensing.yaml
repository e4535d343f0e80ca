# @package _global_
# Delay RMSE, Doppler RMSE and NMSE against known symbols and the Cramer-Rao bound.
defaults: [_paper_figure, _self_]
out: outputs/sensing
figures: [sensing]
baseline: known_symbols
hydra:
  sweeper:
    params:
      receiver: paper,known_symbols
      scenario: one_target,two_close,targets,three_close
