# @package _global_
# Measured XCEL discharges.
defaults:
  - override /physics: p2d
  - override /prior: dim6
  - override /noise: measured
