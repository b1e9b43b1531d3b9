# @package _global_
# The published comparison with MCMC, on discharge.
defaults:
  - override /physics: spm
  - override /protocol: discharge_c2
  - override /prior: dim6
