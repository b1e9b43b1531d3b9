defaults:
  - cnpe
  - _self_

name: cnpe_dual
n_curves: 2
steps: ${regime.cnpe.dual_steps}
