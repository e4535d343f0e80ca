# A spread pilot and shaped pulses, for ITU Vehicular A.
defaults: [spread, _self_]
M: 31
N: 37
modulation: bpsk
mapping: matlab
pilot_power: 3.16228
pilot_phase: -90.0
chirp: 871
band: centred
time: centred
delay_pulse: gaussian_sinc
doppler_pulse: gaussian_sinc
delay_window: [-0.5, 3.0]
doppler_window: [-1.5, 1.5]
