# @package _global_
objective:
  _target_: wtyd.inference.Elbo
  name: elbo
  draws: 8
  trim: 0.001
  rao_blackwell: true
  stratified: true
  max_shape: 1000
  guess: true
  predictive_draws: 256

# With no Newton steps to finish on, the gradient steps have further to go.
posterior: variational
log_every: 100
trainer:
  max_steps: 1500
optimizer:
  lr: 4e-3
  population_lr: 3e-2
compilation:
  steps: 200
early_stopping:
  patience: 2
  min_steps: 1200
newton:
  enabled: false
