name: zones
n_shells: 7
n_electrode: 3  # zones through each electrode, each with its own particles
n_separator: 1
graded_shells: true
