name: p2d
n_shells: 30
n_electrode: 32  # cells through each electrode
n_separator: 32
