defaults:
  - _self_
  - frame: paper
  - scenario: targets

receivers: [lmmse, paper, tuned, unrolled, turbo]
snr_db: 15
frames: 2000
reference_frames: 3  # The dense reference takes about 20 s for each; 0 leaves it out.
seed: 0
out: null  # A CSV for the table.
device: cpu
precision: single  # Receivers that need double precision use it regardless.
threads: null
