defaults:
  - dim16
  - _self_

area: [0.5, 1.5]
l_a: [0.5, 1.5]
l_s: [0.5, 1.5]
l_c: [0.5, 1.5]
rs_a: [0.5, 2.0]
rs_c: [0.5, 2.0]
brug_e_s: [0.5, 2.0]
brug_s_a: [0.5, 2.0]
brug_e_a: [0.5, 2.0]
brug_s_c: [0.5, 2.0]
brug_e_c: [0.5, 2.0]
