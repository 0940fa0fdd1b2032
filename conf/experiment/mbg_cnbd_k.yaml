# @package _global_
# As bg_cnbd_k, but customers may also leave after their first purchase.
defaults:
  - override /renewal: gamma
  - override /lifetime: mbg
  - override /spend: gamma_gamma

renewal:
  regularity: integer
