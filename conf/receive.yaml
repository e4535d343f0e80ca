defaults:
  - _self_
  - frame: paper  # sdr, spread ... The metadata of a SigMF file from `transmit` replace it.
  - array: single  # line; or set array.elements and array.spacing
  - code: none  # ldpc
  - receiver: isac  # diffuse, turbo, neural, unrolled, paper, lmmse ...; or a weights file

out: null  # A .json with everything, a .csv of the paths, - for a line of JSON a frame, or a list of these.
noise_var: null  # null takes the file's, or else estimates it.
bits: null  # The sent bits, to count errors against; null looks for NAME.bits.txt.
payload: null  # Where to write the file that `transmit payload=` sent; - is standard output.
transmitter_m: null  # [x, y] of the transmitter, for the targets' positions.
follow: false  # Hand what the receiver has learned of the channel on to the next frames.
sync: false  # Find the bursts, their starts and carrier offsets.
carrier_offset_hz: null  # With sync: roughly where the carrier is.
frontend: {dc: true, iq: true, tones: true, carrier: true, matched_filter: true, tracking: true}  # The blocks of sync.
preamble: null  # A file of known samples, one a bin, that are sent before each burst,
preamble_gap: 0  # and the samples between them and it.
sounding: null  # The layout file of a frame with a pilot alone, which precedes each frame,
sounding_lead: null  # and the time from it to that frame, in frames; null is as `transmit` spaces them.
conjugate: false  # For a recording with I and Q swapped.
start: 0  # Without sync: the sample at which the first frame begins,
frames: null  # and how many frames to decode.
axes: null  # Where the shape is ambiguous: fs, sf, mn, nm, fmn, fnm, mnf or nmf (frames, samples, M, N), and a for antennas.
channels: null  # The antennas to use, counted from 0; null is all.
files: []  # Of further antennas. They may also follow the first file on the command line.
variable: null  # Which array of an .npz or .mat, or which recording of a SigMF archive.
datatype: null  # Of a raw file, by SigMF's names: cf32_le (assumed), cf64_le, ci16_le, cu8 ...
sample_rate: null  # In Hz, for a file that does not state it.
backlog_s: null  # Of a live source: the most that waits to be decoded; null is 8 s, or 512 MB if that is less.
drop: null  # Whether to drop stretches past that; null does, unless the sender is ahead of real time and can wait.
idle_s: null  # A socket ends after so long without samples; null is 5 s for UDP, and never for ZeroMQ.
udp_header: null  # none, counter or counter_size; null tells it from the first packets.
overwrite: false  # Also replace files that are no earlier results.
device: cpu
precision: null  # single or double; null is single for a receiver that estimates a field, and otherwise double.
workers: null  # The processes that this job uses; null follows the cores and the job's length.
threads: null  # The cores that it uses; null is all.
