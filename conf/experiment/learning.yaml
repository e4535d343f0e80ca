# @package _global_
# `unrolled` against its untrained start and `tuned`, on the same frames.
defaults: [_paper_figure, _self_]
snr_db: [0, 6, 12, 20, 30]
batch_size: 250  # Batches are the unit of the paired intervals.
precision: single
out: outputs/learning
figures: [ber]
baseline: unrolled
hydra:
  sweeper:
    params:
      receiver: unrolled,untrained,tuned
      scenario: one_target,two_close,three_close
