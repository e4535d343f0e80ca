# A sawtooth chirp. Each frame draws its values from these ranges.
_target_: otfs_torch.channel.Sweeps
power_db: 0.0  # Over the received signal.
azimuth_deg: null  # For an array with a geometry; null draws one for each frame.
period: [24.0, 400.0]  # In samples.
width: [0.6, 1.0]  # The share of the band.
