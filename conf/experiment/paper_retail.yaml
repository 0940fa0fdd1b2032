# @package _global_
# The paper's fit to its full retail panel. It gives no number of steps, draws or batch size, so those of its studies stay.
defaults:
  - paper
  - _self_

encoder:
  hidden: [256, 128, 64]
optimizer:
  lr: 5e-5
  population_lr: 5e-5
compilation:
  customers: 20000
  steps: 1000
early_stopping:
  enabled: false
