# Sampled impulse responses: an .npz, .mat or .h5 with `a` and `tau` (seconds), as Sionna makes them.
_target_: otfs_torch.channel.ImpulseResponses
path: ???
step_rate_hz: null  # Of the time steps in `a`, if it has several.
normalise: false  # Scale each channel to unit power.
