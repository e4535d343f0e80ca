# The sensing of `isac`, told the symbols, as a radar knows its own.
defaults: [isac, _self_]
name: monostatic
told: symbols
finish:
  choose: {keeps_field: false}
attempts: 1
