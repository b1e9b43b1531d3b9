defaults:
  - dim8
  - _self_

conserve_lithium: true
