defaults:
  - _self_
  - frame: paper
  - scenario: targets
  - array: single  # line; or set array.elements and array.spacing
  - code: none  # ldpc
  - hardware: ideal  # amplifier, sdr

frames: 1000
snr_db: [0, 30]  # Each frame draws its own from this range; or one value.
seed: 0
precision: double  # or single, for a file of half the size
overwrite: false  # Also replace a file that is no dataset.
