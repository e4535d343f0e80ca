# @package _global_
# What the paper's figures share. They draw on one cache, so frames run for one serve the others.
frames: 5000
snr_db: [0, 5, 10, 15, 20]
cache: outputs/cache
hydra:
  mode: MULTIRUN
