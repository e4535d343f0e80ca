defaults: [tdl_a, _self_]
profile: tdl_b
