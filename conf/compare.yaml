defaults:
  - _self_

out: outputs/compare/${now:%Y-%m-%d_%H-%M-%S}
