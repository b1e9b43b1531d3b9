# @package _global_
# What protocol=any changes in the other groups.
regime:
  n_train: ${regime.any.n_train}
  n_val: ${regime.any.n_held_out}
  n_test: ${regime.any.n_held_out}
  flow:
    steps: ${regime.any.steps}
    batch_size: ${regime.any.batch_size}
    learning_rate: ${regime.any.learning_rate}
