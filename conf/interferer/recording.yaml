# Stretches of a recording of the band.
_target_: otfs_torch.recordings.RecordedInterferer
path: ???
power_db: 0.0  # Over the received signal.
azimuth_deg: null  # For an array with a geometry; null draws one for each frame.
sample_rate: null  # In Hz, for a file that does not state it.
datatype: null  # Of a raw file.
