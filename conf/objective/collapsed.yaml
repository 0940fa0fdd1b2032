# @package _global_
objective:
  _target_: wtyd.inference.Collapsed
  name: collapsed
  draws: 16
  trim: 0.0
  guess: true
