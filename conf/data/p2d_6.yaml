# @package _global_
# The data-scaling study with 6 factors.
defaults:
  - override /physics: p2d
  - override /prior: dim6
