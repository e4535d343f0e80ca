# @package _global_
# Detection and false alarms by target count and separation.
defaults: [_paper_figure, _self_]
out: outputs/detection
figures: [detection]
hydra:
  sweeper:
    params:
      scenario: one_target,two_close,targets,three_close
