# @package _global_
# Fader, Hardie and Shang (2010): one chance to buy in each period. It has no renewal law, lifetime or encoder.
defaults:
  - override /spend: gamma_gamma

bg_bb: true
data:
  period: null # must be given for a log, such as 1y; a table gives data.time_unit
