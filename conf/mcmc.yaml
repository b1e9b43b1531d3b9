defaults:
  - noise: paper
  - reading
  - _self_

surrogate: ???  # the folder of a run with model=surrogate
out: outputs/mcmc/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
n_curves: 50  # simulated test curves, or at most this many from the files
chains: 5
warm_up: 750
kept: 100  # from each chain
max_tree_depth: 10
