defaults: [vehicular_a, _self_]
profile: tdl_a
delay_spread_s: 300.0e-9
