# A neighbour of constant envelope. Each frame draws its values from these ranges.
_target_: otfs_torch.channel.Gfsk
power_db: 0.0  # Over the received signal.
azimuth_deg: null  # For an array with a geometry; null draws one for each frame.
symbol_length: [3.0, 24.0]  # In samples.
index: [0.3, 1.2]
centre: [-0.4, 0.4]  # In cycles a sample.
