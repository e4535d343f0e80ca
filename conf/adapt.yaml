defaults:
  - _self_
  - frame: paper  # The metadata of a SigMF file from `transmit` replace it.
  - array: single  # line; or set array.elements and array.spacing
  - code: none  # ldpc
  - receiver: neural  # or isac, turbo

out: null  # The folder for the weights. Name it again to resume.
interference_only: false  # Our transmitter is off in FILE: learn the band's interference, for receiver=robust.
clutter_only: false  # FILE has our frames and no targets: learn the site's clutter, for receiver=isac_clutter.
paths: null  # How many the channel has (1 for a cable), to learn the radios' frequency response as well.
epochs: 3
steps_per_epoch: null  # null is 50, 800 for interference, or 500 for clutter;
batch_size: null  # 32, 24 or 32;
learning_rate: null  # and 0.03, 0.003 or 0.003.
seed: 0
follow: false  # Follow the burst once, and start every step from the paths that were found.
# The rest is as in `receive`.
noise_var: null  # null takes the file's, or else estimates it.
bits: null  # The sent bits, to use in place of the decisions.
sync: false  # Find the bursts, their starts and carrier offsets.
carrier_offset_hz: null  # With sync: roughly where the carrier is.
frontend: {dc: true, iq: true, tones: true, carrier: true, matched_filter: true, tracking: true}  # The blocks of sync.
preamble: null  # A file of known samples, one a bin, that are sent before each burst,
preamble_gap: 0  # and the samples between them and it.
conjugate: false  # For a recording with I and Q swapped.
start: 0  # Without sync: the sample at which the first frame begins,
frames: null  # and how many frames to use.
axes: null  # Where the shape is ambiguous: fs, sf, mn, nm, fmn, fnm, mnf or nmf (frames, samples, M, N), and a for antennas.
channels: null  # The antennas to use, counted from 0; null is all.
files: []  # Of further antennas. They may also follow the first file on the command line.
variable: null  # Which array of an .npz or .mat, or which recording of a SigMF archive.
datatype: null  # Of a raw file, by SigMF's names: cf32_le (assumed), cf64_le, ci16_le, cu8 ...
sample_rate: null  # In Hz, for a file that does not state it.
device: cpu
precision: single  # or double
threads: null
