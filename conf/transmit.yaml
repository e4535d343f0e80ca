defaults:
  - _self_
  - frame: paper  # sdr for a radio; vehicular
  - code: none  # ldpc
  - scene: none  # street, or a YAML file: write what a receiver in that scene records
  - interferer: none  # In a scene: clicks, sweeps, gfsk, patch, recording

out: null  # The same as FILE: a .sigmf-meta, .sigmf-data, .sigmf, .npy, .mat, .wav, .cf32, .cs16 ...
bits: null  # A file of zeros and ones, which a code then encodes; null draws them.
payload: null  # A file to send, with a code; - is standard input.
frames: 10  # Of random bits.
seed: 0
repeat: 1  # Send all frames so many times; true is without end, for the file -, which is standard output.
preamble: null  # A file of known samples, one a bin, that are sent before each burst,
preamble_gap: 0  # and the samples between them and it.
sounding: null  # The layout file of a frame with a pilot alone, which precedes each frame.
oversampling: null  # Samples a bin; null is 2 in a scene, 4 for a frame with a pulse, and otherwise 1.
datatype: null  # Of a SigMF or raw file: cf32_le (assumed), ci16_le ...
overwrite: false  # Also replace files that `transmit` did not write, or that have changed since.
