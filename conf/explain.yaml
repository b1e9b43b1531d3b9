defaults:
  - matching
  - _self_

estimator: ???  # a run's folder, a shipped name, or a list of them for an ensemble
trust: []  # the outside classes that it may import, as in [mine.Encoder]
factor: eps_am_c
out: outputs/explain/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
n_curves: null  # simulated, or at most so many from the files; null: 1000, or 20 for any protocol
cycle: null  # of the files, this one alone
accelerator: auto  # cpu, gpu
n_background: 16  # prior curves, whose mean prediction is the baseline
