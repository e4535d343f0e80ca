defaults:
  - _self_
  - frame: paper  # sdr for a radio; vehicular

out: null  # The same as FILE: a .sigmf-meta, .sigmf-data, .sigmf, .npy, .mat or .cf32.
bits: null  # A file of zeros and ones; null draws them.
frames: 10  # Of random bits.
seed: 0
oversampling: null  # Samples a bin; null is 4 for a frame with a pulse, and otherwise 1.
datatype: null  # Of a SigMF or raw file: cf32_le (assumed), ci16_le ...
overwrite: false  # Also replace files that `transmit` did not write, or that have changed since.
