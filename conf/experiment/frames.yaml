# @package _global_
# The paper's frame against the spread one, which carries twice the bits.
defaults:
  - _paper_figure
  - override /scenario: three_close
  - _self_
snr_db: [2, 6, 10, 14, 18]
frames: 1000
batch_size: 50
out: outputs/frames
figures: [ebn0]
baseline: ep_csi
hydra:
  sweeper:
    params:
      frame: paper,spread
      receiver: neural,turbo,ep_csi
