defaults: [vehicular_a, _self_]
profile: tdl_a
delay_spread_s: 300.0e-9
rays: 20  # A tap, which then fades. With 1 it has a single Doppler.
