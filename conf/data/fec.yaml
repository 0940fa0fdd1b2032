# The bulk individual-contribution files of the FEC. See docs/paper.md.
defaults:
  - orders
  - _self_

path: ???
format: fec
