name: spm
n_shells: 30
