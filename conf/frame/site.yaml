# A frame with a window of 5.5 x 6 bins, for targets in clutter.
defaults: [sdr, _self_]
M: 32
guard: [6, 6]
pilot_region: [5, 3]
delay_window: [-0.5, 5.0]
doppler_window: [-3.0, 3.0]
