defaults:
  - dim6
  - _self_

eps_am_a: [0.7, 1.0]
ds_a: [0.2, 2.0]
ce0: [0.5, 2.0]
eps_e_a: [0.7, 1.0]
eps_e_c: [0.7, 1.0]
eps_e_s: [0.7, 1.0]
de: [0.2, 10.0]
t_plus: [0.5, 2.0]
kappa: [0.5, 2.0]
gamma: [0.5, 2.0]
