# @package _global_
defaults:
  - default
  - _self_

whole_periods: false
