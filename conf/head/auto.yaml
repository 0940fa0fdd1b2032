# The linear head or the neural one, whichever the backtests support, if either.
defaults:
  - neural
  - _self_

name: auto
