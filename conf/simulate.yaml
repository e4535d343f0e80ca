defaults:
  - _self_
  - frame: paper  # sdr, vehicular, spread, spread_vehicular, ofdm
  - scenario: targets  # pair, vehicular_a, eva, tdl_a ... tdl_e, clusters, table, cir
  - receiver: paper  # isac, lmmse, turbo, diffuse, neural, unrolled, tuned, mp, omp, sbl, one_tap, ep_csi ...; or a weights file
  - hardware: ideal  # amplifier, sdr
  - array: single  # line; or set array.elements and array.spacing
  - clutter: none  # steady, moving, or any scenario
  - interferer: none  # clicks, sweeps, gfsk, patch, recording
  - code: none  # ldpc
  - experiment: null
  - link: null  # A frame with its receiver, for experiment=speed.

snr_db: [0, 10, 20]
snr_of: data  # Or total: the SNR then counts the pilot too, so a stronger pilot costs the data power.
gate: 0.5  # The bins within which an estimate matches a target.
frames: 200  # At each SNR.
seed: 0
known_noise: true  # Whether the receiver is told the noise variance.
sounding: null  # The layout file of a frame with a pilot alone, which precedes each frame.
sequence: null  # So many frames in a row see one channel, going on in time,
drift: 0.0  # in which a path's delay and Doppler move by up to so many bins a frame.
follow: false  # Hand the receiver's memory from each frame of a sequence to the next.
target_errors: null  # End a point after the batch that reaches this many bit errors,
target_block_errors: null  # or with a code this many lost frames.
batch_size: null  # Frames between saves; null is 1000 on the paper's frame.
shards: 1  # Split each point over this many jobs,
shard: 0  # of which this is one.
trace: false  # Record objective, inner iterations and penalty.
label: null  # The receiver's name in tables and figures.
figures: null  # Some of ber, bler, detection, resolution, gospa, metres, roc, sensing, angle, ebn0, speed, convergence, example, tradeoff; null draws what fits.
x: null  # After a sweep, a swept key or `information` to draw against.
table: null  # Columns of the results for summary.tex.
baseline: null  # After a sweep, compare the other receivers with this one on the same frames.
objective: {}  # What a sweeper minimises: weights on columns of results.csv. Empty means {ber: 1}.
out: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}  # Name it to resume a run.
cache: null  # A folder in which runs share their batches.
device: cpu
precision: double  # or single
workers: null  # The processes that this job uses; null follows the cores and the job's length.
threads: null  # The cores that it uses; null is all, or those that a launcher gives it.

hydra:
  run: {dir: "${out}"}
  sweep: {dir: "${out}"}
  output_subdir: null  # The job writes .hydra itself, once it is accepted.
  job: {name: simulate}
  callbacks:
    report: {_target_: otfs_torch.commands.simulate.ReportSweep}
