# Suits ITU Vehicular A and 3GPP EVA up to 815 Hz of Doppler.
defaults: [paper, _self_]
M: 32
N: 48
subcarrier_spacing: 15.0e+3
carrier_frequency: 4.0e+9
band: centred
prefix: 8
max_delay_s: 2.51e-6
max_doppler_hz: 815.0
