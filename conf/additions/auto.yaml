# @package _global_
# Lets the backtests choose every addition, as the default does, for a named renewal law or a preset too.
defaults:
  - default
  - _self_

lapses: auto
schedules: auto
season: auto
anniversary: auto
dormancy: auto
cohorts: auto
correction: auto
