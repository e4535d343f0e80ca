defaults: [targets, _self_]
targets: 2
separation: 2
