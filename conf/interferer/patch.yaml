# Noise in a part of the band for a part of the time.
_target_: otfs_torch.channel.Patch
power_db: 0.0  # Over the received signal.
azimuth_deg: null  # For an array with a geometry; null draws one for each frame.
area: [0.03, 0.3]  # Each frame draws its share of time and band from this range.
