# The linear head, wherever the backtests support it.
defaults:
  - linear
  - _self_

name: auto
