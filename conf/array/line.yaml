defaults: [single, _self_]
elements: 4
spacing: 0.5
