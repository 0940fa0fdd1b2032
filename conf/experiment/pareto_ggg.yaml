# @package _global_
# Platzer and Reutterer (2016), without MCMC.
defaults:
  - override /renewal: gamma
  - override /lifetime: pareto
  - override /spend: gamma_gamma
