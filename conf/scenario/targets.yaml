# The paper's scenario.
_target_: otfs_torch.channel.RandomTargets
targets: 2
separation: 4
max_delay: 1.5
max_doppler: 1.5
whole_bins: false  # Targets in different cells of the grid, in place of the separation.
max_azimuth_deg: 60.0  # For an array with a geometry.
