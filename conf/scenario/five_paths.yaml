# Steady paths in the window of frame=rich.
defaults: [targets, _self_]
targets: 5
separation: 1
max_delay: 3.5
