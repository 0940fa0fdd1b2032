# @package _global_
# For ranking encoders by forecast error: the neural head is always used, and may train for longer.
# Give a data.cutoff, and rank the runs with `wtyd compare --by deviance`.
defaults:
  - override /head: neural

head:
  steps: 1000
  every: 25
  patience: 6
