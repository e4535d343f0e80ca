# @package _global_
# The Optuna sweep that found the constants of `tuned`, on a seed that nothing is reported on.
defaults:
  - override /receiver: tuned
  - override /hydra/sweeper: optuna
  - _self_
seed: 1000
frames: 1000
snr_db: [10, 20]
precision: single
figures: []
objective: {ber: 300.0, nmse_db: 0.2, false_alarm_rate: 30.0, detection_rate: -30.0}
hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 50
    n_jobs: 1
    sampler: {seed: 0}
    params:
      receiver.layer.channel.step: range(0.3, 1.2, 0.05)
      receiver.layer.channel.momentum: range(0.0, 0.5, 0.05)
      receiver.layer.prox.threshold: range(2.5, 5.0, 0.1)
      receiver.layer.symbols.step: range(0.8, 1.8, 0.1)
      receiver.layer.symbols.momentum: range(0.2, 0.9, 0.1)
      receiver.layer.symbols.penalty: range(0.02, 0.3, 0.02)
