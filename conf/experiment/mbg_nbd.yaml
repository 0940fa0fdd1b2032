# @package _global_
# Batislam, Denizel and Filiztekin (2007).
defaults:
  - override /renewal: exponential
  - override /lifetime: mbg
  - override /spend: gamma_gamma
