# @package _global_
# Measured C/2 discharges of the ageing CAMP cell.
defaults:
  - override /physics: p2d
  - override /cell: camp
  - override /prior: ageing
  - override /noise: measured
