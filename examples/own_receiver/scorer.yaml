# `isac`, with a network that decides which candidates are targets.
defaults: [isac, _self_]
name: scorer
finish:
  targets: {_target_: scorer.Scorer, threshold: 0.35, least: 0.0}
