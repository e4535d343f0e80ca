# @package _global_
# Bits and targets from `isac` beside the paper's algorithm, on the same frames. `make run` runs this.
defaults:
  - override /scenario: three_close
  - _self_
snr_db: [5, 12, 20]
frames: 200
batch_size: 25
out: outputs/run
figures: [ber, detection, sensing]
baseline: paper
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      receiver: paper,isac
