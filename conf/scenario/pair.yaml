# Two targets anywhere in the window.
_target_: otfs_torch.channel.TargetPair
delay_gap: 0.5  # In bins.
doppler_gap: 0.5
ratio_db: 0.0  # The first target's power over the second's.
max_azimuth_deg: 60.0  # For an array with a geometry.
