defaults:
  - _self_
  - frame: paper

out: layout.png  # A PDF is written beside it.
