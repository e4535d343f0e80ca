# A bound: LMMSE, told the paths.
defaults: [lmmse, _self_]
name: lmmse_csi
told: paths
start: {read_off: null}
