amplifier:
  _target_: otfs_torch.channel.Amplifier
  model: rapp  # or saleh
  backoff_db: 4.0
  smoothness: 2.0  # Of rapp.
