defaults:
  - _self_
  - frame: paper  # sdr for a radio; vehicular

out: null  # The same as FILE: a .sigmf-meta, .sigmf-data, .sigmf, .npy, .mat or .cf32.
bits: null  # A file of zeros and ones; null draws them.
frames: 10  # Of random bits.
seed: 0
overwrite: false  # Also replace files that `transmit` did not write, or that have changed since.
