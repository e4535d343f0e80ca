# The grid and window of `rich`, with a spread pilot in place of its guard.
defaults: [spread, _self_]
M: 16
modulation: 16qam
band: centred
delay_window: [-0.5, 4.0]
