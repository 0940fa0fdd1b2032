# @package _global_
# The paper's model (Eq. 11 to 14) with no additions, fitted to the maximum of its exact likelihood.
defaults:
  - override /renewal: weibull
  - override /spend: gamma_gamma

log_every: 50
compilation:
  steps: 100
early_stopping:
  min_steps: 300
  min_delta: 0.0
