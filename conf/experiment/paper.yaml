# @package _global_
# Algorithm 1 of Ghosh and Schein, with the settings of their latent-recovery and forecast studies.
defaults:
  - override /objective: elbo
  - override /renewal: weibull
  - override /spend: gamma_gamma

batch_size: 200
log_every: 20
checkpoint_every: 1000
objective:
  draws: 100
  trim: 0.01
  stratified: false
  max_shape: 10
encoder:
  hidden: [256, 64, 32]
trainer:
  max_steps: 20000
optimizer:
  lr: 3e-4
  population_lr: 3e-4
compilation:
  steps: 500
early_stopping:
  max_customers: null
  patience: 100
  min_steps: 0
