# A bound: Algorithm 2's channel updates, told the symbols.
defaults: [paper, _self_]
name: known_symbols
told: symbols
start: {lmmse: null}
layer: {symbols: null, penalty: null}
