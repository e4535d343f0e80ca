# Arguments of lightning.Trainer.
max_epochs: 8
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
devices: 1
