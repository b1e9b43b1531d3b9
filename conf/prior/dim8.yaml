defaults:
  - dim6
  - _self_

x0_a_ch: [0.3, 2.0]
x0_c_ch: [0.78, 1.08]
conserve_lithium: false
