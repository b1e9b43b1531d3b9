# @package _global_
# The published comparison with MCMC, on charge.
defaults:
  - override /physics: spm
  - override /protocol: charge_4c
  - override /prior: dim6_charge
