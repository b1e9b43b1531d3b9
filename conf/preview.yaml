defaults:
  - task
  - matching
  - _self_

out: outputs/preview/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
n_draws: 3000
