# @package _global_
# BER by target count and separation.
defaults: [_paper_figure, _self_]
out: outputs/ber_targets
figures: [ber]
hydra:
  sweeper:
    params:
      receiver: paper,lmmse_csi,lmmse
      scenario: one_target,two_close,targets,three_close
