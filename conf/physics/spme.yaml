name: spme
n_shells: 30
n_electrode: 8  # cells of electrolyte through each electrode
n_separator: 4
graded_shells: false  # true: thinner towards the surface, so that about 10 will do
