# @package _global_
# Objective and inner iterations, accelerated against ordinary.
defaults: [_paper_figure, _self_]
snr_db: [15]
trace: true
out: outputs/convergence
figures: [convergence]
hydra:
  sweeper:
    params:
      receiver: paper,ordinary
      receiver.layer.penalty.growth: 1.01,1.05,1.1
