# Arguments of lightning.Trainer.
max_epochs: 5
gradient_clip_val: 0.2
log_every_n_steps: 10
enable_progress_bar: true  # On a terminal.
devices: 1
