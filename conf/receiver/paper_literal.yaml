# Algorithm 2 with Algorithm 1 step for step from an empty set, and an exact lambda_max.
defaults: [paper, _self_]
name: paper_literal
start:
  lmmse: {solver: auto}
layer:
  channel: {basis_tolerance: 1.0e-12}
  prox: {solver: descent, max_steps: 1000, first_steps: null}
  symbols: {curvature: exact}
max_paths: 32
