# @package _global_
# Schmittlein, Morrison and Colombo (1987). With objective=elbo, the amortized form known as CLVAE.
defaults:
  - override /renewal: exponential
  - override /lifetime: pareto
  - override /spend: gamma_gamma
