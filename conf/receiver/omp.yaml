# Orthogonal matching pursuit on the pilot's response. `detect` may be any detector.
name: omp
start:
  paths: {_target_: otfs_torch.stages.MatchingPursuit, oversampling: 16, threshold: 8.0, leak: 0.02}
  detect: {_target_: otfs_torch.stages.Lmmse}
noise_estimator: quick
max_paths: 8
chunk_cells: 16384
