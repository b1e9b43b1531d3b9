name: spm
n_shells: 30
graded_shells: false  # true: thinner towards the surface, so that about 10 will do
