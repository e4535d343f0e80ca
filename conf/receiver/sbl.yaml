# Wei et al. (2022): off-grid sparse Bayesian learning on the pilot's response. `detect` may be any detector.
name: sbl
start:
  paths: {_target_: otfs_torch.stages.SparseBayes, oversampling: 2, threshold: 8.0, leak: 0.02, rounds: 15, radius: 0.3}
  detect: {_target_: otfs_torch.stages.Lmmse}
noise_estimator: quick
max_paths: 6
double: true
chunk_cells: 8192
