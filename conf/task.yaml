# What is simulated. `data` comes last because its presets choose among the other groups.
defaults:
  - _self_
  - physics: spm
  - solver: fast
  - cell: xcel
  - protocol: discharge_c2
  - prior: dim6
  - noise: paper
  - regime: standard
  - data: comparison_discharge
  # What a protocol changes in the other groups, if anything. A task.yaml brings its own.
  - optional with_protocol: ${protocol}
  - optional prior_with@prior: ${prior}_${protocol}
  - optional noise_with@noise: ${noise}_${protocol}

data:
  n_train: ${regime.n_train}
  n_val: ${regime.n_val}
  n_test: ${regime.n_test}
  seed: ${seed}
  use_train: null  # train on the first draws only
  path: null  # a store made by `batfit-lab simulate out=DIR`, in place of the cache
  cache_dir: null  # by default $BATFIT_LAB_CACHE, or else ~/.cache/batfit-lab
