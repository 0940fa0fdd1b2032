# @package _global_
# For comparing encoders: no hand-built features and no guess, so the posterior is learned from the ITTs alone.
defaults:
  - wtyd
  - _self_

log_every: 100
encoder:
  inputs: raw
objective:
  guess: false
trainer:
  max_steps: 1500
compilation:
  steps: 500
early_stopping:
  min_steps: ${trainer.max_steps} # the held-out density is blind to the encoder
