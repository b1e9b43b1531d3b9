defaults:
  - physics: null
  - noise: null
  - logger: csv
  - _self_

estimator: ???  # a run's folder, a shipped name, or a list of them for an ensemble
trust: []  # the outside classes that it may import, as in [mine.Encoder]
out: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}
seed: 0  # of the test draws, which training never sees
n_test: 10000
n_samples: 500
ve_curves: null  # curves whose samples are simulated again for VE; null: 1000 (SPM), 40 (P2D)
refine: false  # also score refined posteriors
n_refined: 200
surrogate: null  # a surrogate's run, for VE through it
mcmc: null  # the out= of `batfit-lab mcmc`, to compare with on its curves
arviz: false  # also write samples.nc
accelerator: auto  # cpu, gpu
presets: {}  # set by the command. physics= and noise= are the test curves'; by default the training's.
