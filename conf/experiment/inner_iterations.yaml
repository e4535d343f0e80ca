# @package _global_
# `convergence` with Algorithm 1 step for step, whose steps are what the paper counts.
defaults: [convergence, _self_]
receiver:
  layer:
    prox: {solver: descent, max_steps: 1000, first_steps: null}
  max_paths: 32
frames: 40
out: outputs/inner_iterations
