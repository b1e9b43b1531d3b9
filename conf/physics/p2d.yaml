name: p2d
n_shells: 30
n_electrode: 32  # cells through each electrode
n_separator: 32
graded_shells: false  # true: thinner towards the surface, so that about 10 will do
