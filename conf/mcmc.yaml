defaults:
  - noise: paper
  - matching
  - _self_

surrogate: ???  # the folder of a run with model=surrogate
trust: []  # the outside classes that it may import, as in [mine.simulate]
out: outputs/mcmc/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
n_curves: 50  # simulated test curves, or at most this many from the files
chains: 5
warm_up: 750
kept: 500  # from each chain; the published 100 are too few for R-hat
max_tree_depth: 10
