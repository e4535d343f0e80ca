defaults:
  - frame: paper
  - scenario: two_close
  - hardware: ideal  # amplifier, sdr
  - array: single  # line; or set array.elements and array.spacing
  - clutter: none  # steady, moving, or any scenario
  - interferer: none  # clicks, sweeps, gfsk, patch, recording
  - code: none  # ldpc
  - receiver: unrolled
  - trainer: default  # ddp
  - _self_

receiver:
  weights: null  # Or `shipped`, or a path, to fine-tune.
data:
  snr_db: [-2, 32]
  targets: [1, 2, 3]  # null keeps the scenario's.
  modulations: null  # To take in turns; null keeps the frame's.
  batch_size: 192
  file: null  # A file from `dataset` to train on; or a recording, with loss.residual alone.
loss: {bits: 1.0, channel: 1.0, residual: 0.0, cross_entropy: 0.0, targets: 0.0}  # Or a _target_ of your own, with its arguments.
learn_frame: []  # pilot, alphabet or both. The loss is then the cross-entropy, unless you set one.
layer_loss: 0.0  # The weight of the loss on the output of every layer.
optimizer: {}  # A _target_ with its arguments, in place of AdamW.
scheduler: {}  # The same, in place of the cosine decay. It steps after each `interval`: epoch, or step.
sequence: null  # So many frames in a row see one channel, going on in time,
drift: 0.0  # in which a path's delay and Doppler move by up to so many bins a frame.
follow: false  # Hand the receiver's memory from each frame of a sequence to the next, with its gradients.
known_noise: true  # Whether the receiver is told the noise variance.
freeze: []  # Patterns of parameters to leave as they are.
frame_clip: null  # The most that one frame's gradient may be, in units of a typical frame's.
learning_rate: 0.012
weight_decay: 0.3
steps_per_epoch: 50  # Each epoch ends with validation, a checkpoint and the weights.
validation_batches: 10
tensorboard: false
seed: 0
out: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}  # Name it to resume a run.
device: cpu
precision: single  # or double
threads: null  # null is one for each process.

hydra:
  run: {dir: "${out}"}
  sweep: {dir: "${out}"}
  output_subdir: null  # The job writes .hydra itself, once it is accepted.
  job: {name: train}
  callbacks:
    report: {_target_: otfs_torch.commands.train_report.ReportTrainings}
