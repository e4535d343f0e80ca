# Channels from a CSV with the columns channel, gain_re, gain_im, delay_s, doppler_hz.
_target_: otfs_torch.channel.PathTable
path: ???
normalise: false  # Scale each channel to unit power.
