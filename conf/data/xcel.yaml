# @package _global_
# The published XCEL task: a discharge and a charge for each draw.
defaults:
  - override /physics: p2d
  - override /protocol: discharge_charge
  - override /prior: dim8
