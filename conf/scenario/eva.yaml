defaults: [vehicular_a, _self_]
profile: eva
