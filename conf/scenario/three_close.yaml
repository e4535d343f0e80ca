defaults: [targets, _self_]
targets: 3
separation: 2
