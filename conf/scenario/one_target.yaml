defaults: [targets, _self_]
targets: 1
separation: 4
