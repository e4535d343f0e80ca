_target_: otfs_torch.channel.DelayProfile
profile: vehicular_a
speed: 30.0  # m/s
max_doppler_hz: null  # In place of the speed.
rays: 1
max_azimuth_deg: 60.0  # For an array with a geometry.
