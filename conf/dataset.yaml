defaults:
  - _self_
  - frame: paper
  - scenario: targets
  - array: single  # line; or set array.elements and array.spacing
  - clutter: none  # steady, moving, or any scenario
  - interferer: none  # clicks, sweeps, gfsk, patch, recording
  - code: none  # ldpc
  - hardware: ideal  # amplifier, sdr

frames: 1000
snr_db: [0, 30]  # Each frame draws its own from this range; or one value.
sequence: null  # So many frames in a row see one channel, going on in time,
drift: 0.0  # in which a path's delay and Doppler move by up to so many bins a frame.
seed: 0
precision: double  # or single, for a file of half the size
overwrite: false  # Also replace a file that is no dataset.
workers: null  # The processes that this job uses; null follows the cores and the job's length.
