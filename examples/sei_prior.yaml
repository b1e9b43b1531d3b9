sei_nm: [5, 500]
eps_am_c: [0.7, 1.0]
