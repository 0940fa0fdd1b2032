# The Weibull, with whichever additions the log supports.
defaults:
  - weibull
  - _self_

name: auto
