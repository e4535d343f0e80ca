# The paper's frame. Pairs are [delay, Doppler], in bins.
M: 8
N: 16
modulation: qpsk  # bpsk, qpsk, 8psk, 16qam or 64qam
subcarrier_spacing: 30.0e+3
carrier_frequency: 24.0e+9
band: one_sided  # or centred
prefix: 0
pilot: null  # The middle of the grid.
pilot_amplitude: null  # For a mean sample power of 1.
pilot_region: [2, 3]  # To each side of the pilot.
guard: [3, 4]
delay_window: [-0.5, 2.0]
doppler_window: [-2.0, 2.0]
# Both of these together derive the four settings above, but for those that you set.
max_delay_s: null
max_doppler_hz: null
