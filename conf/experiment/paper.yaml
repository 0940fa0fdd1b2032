# @package _global_
# Algorithm 1 of Ghosh and Schein, with the settings of their latent-recovery and forecast studies (docs/paper.md).
defaults:
  - override /objective: elbo
  - override /renewal: weibull
  - override /spend: gamma_gamma

batch_size: 200
log_every: 100
checkpoint_every: 1000
initialization: moments # the paper does not say, and at its learning rate the parameters move slowly
objective:
  draws: 100
  predictive_draws: 200
  trim: 0.01
  stratified: false
  max_shape: 10
  guess: false
encoder:
  hidden: [256, 64, 32]
  inputs: paper
trainer:
  max_steps: 20000
optimizer:
  lr: 3e-4
  population_lr: 3e-4
compilation:
  customers: 5000
  steps: 500
  batch_size: null
  lr: ${optimizer.lr}
  max_purchases: null
early_stopping:
  max_customers: null
  every: 1
  patience: 100
  min_steps: 1000 # not in the paper: the density dips for a few hundred steps as the ELBO takes over
parameter_intervals:
  method: elbo
