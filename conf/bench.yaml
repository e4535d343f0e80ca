defaults:
  - _self_
  - frame: paper
  - array: single  # line; or set array.elements and array.spacing
  - code: none  # ldpc
  - scenario: targets

receivers: [lmmse, paper, tuned, unrolled, neural, turbo, diffuse, robust, isac]  # Names, YAML files or weights files.
others:  # More rows, each on a frame of its own; null leaves them out.
  spread: {frame: {layout: spread}, receivers: [neural, turbo, isac], frames: 400}
  large: {frame: {M: 128, N: 128}, receivers: [lmmse, turbo], frames: 8}
  radio: &radio
    frame: &frame {M: 32, N: 16, prefix: 8, band: centred, guard: [5, 3], pilot_region: [4, 2], delay_window: [-0.5, 4.5]}
    scenario: {_target_: otfs_torch.channel.RandomTargets, targets: 4, max_delay: 4}
    snr_db: 9
    receivers: [turbo, isac]
    frames: 600
  wide: {<<: *radio, frame: {<<: *frame, M: 256}, frames: 80}
  array: {<<: *radio, array: {elements: 4, spacing: 0.5}, frames: 100}
  burst: {<<: *radio, follow: true, receivers: [turbo, diffuse], frames: 2000}
  coded: {<<: *radio, code: {name: ldpc}, receivers: [turbo, diffuse, isac], frames: 200}
  field: {<<: *radio, receivers: [diffuse, robust], frames: 200}
  wide field: {<<: *radio, frame: {<<: *frame, M: 320}, receivers: [diffuse], frames: 20}
  two transmitters: {<<: *radio, frame: {<<: *frame, transmitters: 2}, array: {elements: 2}, receivers: [diffuse], frames: 100}
  coded stream: {<<: *radio, stream: true, code: {name: ldpc}, receivers: [diffuse], frames: 2000}
  silence: {<<: *radio, silence: true, receivers: [diffuse], frames: 2000}
  training: {frame: {}, train: true, receivers: [unrolled, neural], frames: 192}  # Frames in a batch.
  training a field: {<<: *radio, train: true, receivers: [diffuse], frames: 16}
snr_db: 15
frames: 2000
reference_frames: 3  # The dense reference takes 15 to 40 s for each; 0 leaves it out.
counted_frames: 8  # On which operations are counted; 0 leaves that out.
known_noise: true
seed: 0
out: null  # A CSV for the table.
device: cpu
precision: single  # Receivers that need double precision use it regardless.
threads: null
