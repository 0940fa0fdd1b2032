# @package _global_
# Reutterer, Platzer and Schröder (2021): Erlang gaps, with the whole k that fits best.
defaults:
  - override /renewal: gamma
  - override /lifetime: bg
  - override /spend: gamma_gamma

renewal:
  regularity: integer
