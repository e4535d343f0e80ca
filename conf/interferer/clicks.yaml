# Impulses that ring. Each frame draws its values from these ranges.
_target_: otfs_torch.channel.Clicks
power_db: 0.0  # Over the received signal.
azimuth_deg: null  # For an array with a geometry; null draws one for each frame.
rate: [0.004, 0.05]  # Impulses a sample.
decay: [0.2, 4.0]  # In samples.
