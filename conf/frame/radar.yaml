# A frame for sensing over a burst: 960 kHz wide at 5.8 GHz, for echoes up to 1.4 km beyond the direct path.
defaults: [sdr, _self_]
M: 32
carrier_frequency: 5.8e+9
delay_pulse: rrc
pilot_region: [4, 2]
guard: [5, 3]
delay_window: [-0.5, 4.5]
