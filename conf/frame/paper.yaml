# The paper's frame. Pairs are [delay, Doppler], in bins.
M: 8
N: 16
modulation: qpsk  # bpsk, qpsk, 8psk, 16qam, 64qam or 256qam
mapping: 3gpp  # or matlab
fill: rows  # or columns
subcarrier_spacing: 30.0e+3
carrier_frequency: 24.0e+9
wave_speed: 299792458.0  # m/s; 343 for sound.
waveform: otfs  # ofdm, afdm, or a _target_ of your own
chirp_rates: null  # AFDM's [c1, c2]; null suits the Doppler window.
transmitters: 1
band: one_sided  # or centred
time: one_sided  # or centred
prefix: 0
block_prefix: 0  # Before each of the N blocks; a list repeats over them.
padding: 0  # Zeros after the frame,
block_padding: 0  # or after each block or OFDM symbol.
delay_pulse: sinc  # rrc, gaussian or gaussian_sinc
doppler_pulse: sinc
rolloff: 0.35  # Of rrc.
layout: embedded  # spread, scattered, or an .npz or .mat with `pilot`, `data` and perhaps `alphabet`
zero_rows: 0  # The last delay rows, which carry no data.
pilot: null  # The middle of the grid.
pilot_amplitude: null  # For a mean sample power of 1.
pilot_phase: 0.0  # Degrees.
pilot_power: 0.5  # A spread pilot is sqrt(pilot_power) exp(j 2 pi chirp n^2 / MN).
chirp: 6.5
pilot_spacing: [2, 3]  # Of scattered pilots.
pilot_region: [2, 3]  # To each side of the pilot.
guard: [3, 4]  # `all` takes a whole axis.
delay_window: [-0.5, 2.0]
doppler_window: [-2.0, 2.0]
# Both of these together derive the four settings above, unless you set those yourself.
max_delay_s: null
max_doppler_hz: null
