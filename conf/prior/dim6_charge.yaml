defaults:
  - dim6
  - _self_

x0_a: [0.3, 2.0]
x0_c: [0.78, 1.08]
