# @package _global_
# Fader, Hardie and Lee (2005).
defaults:
  - override /renewal: exponential
  - override /lifetime: bg
  - override /spend: gamma_gamma
