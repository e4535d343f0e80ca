# TDL-C, stretched to fill the window of frame=rich.
defaults: [tdl_c, _self_]
delay_spread_s: 900.0e-9
speed: 30.0
