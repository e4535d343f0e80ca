defaults:
  - _self_
  - frame: paper  # sdr, spread ... The metadata of a SigMF file from `transmit` replace it.
  - array: single  # line; or set array.elements and array.spacing
  - code: none  # ldpc
  - receiver: isac  # neural, unrolled, paper, lmmse ...; or a weights file

out: null  # A .json with everything, a .csv of the detections, a .png of them, - for a line of JSON an interval, or a list.
integrate: 128  # Frames in an interval. More show weaker and slower targets, as long as their speed stays the same.
false_alarm: 0.01  # False detections in an interval, on average.
max_targets: 16  # In an interval.
min_speed_mps: 0.0  # Slower range rates are not reported,
max_speed_mps: null  # nor faster ones; null is the frame's Doppler window.
transmitter_m: null  # [x, y] of the transmitter, for the targets' positions.
track: true  # Join detections into tracks, if Stone Soup is installed.
acceleration_mps2: 5.0  # By how much a tracked range rate typically changes in a second.
maps: true  # Keep each interval's range-Doppler map, for `plot`.
bits: null  # The sent bits, to use in place of the decoded ones.
truth: null  # The targets to score against; null looks for NAME.truth.json.
clutter: null  # A module of your own, as {_target_: my_file.MyFilter},
detector: null  # and the same for the detector.
# The rest is as in `receive`.
noise_var: null  # null takes the file's, or else estimates it.
follow: false  # Start each frame from the paths of those before it.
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
precision: double  # or single
threads: null
