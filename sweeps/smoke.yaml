# Four tiny trials, to check that a launcher or logger works.
fixed:
  regime: quick
  data.n_train: 512
  data.n_val: 64
  data.n_test: 64
  model.steps: 100
  model.batch_size: 64
  model.encoder.blocks: 1
  model/head: correlated
  test.n_samples: 50
  test.ve_curves: 4
search:
  model.encoder.width: [16, 32]
  model.learning_rate: [1.0e-3, 1.0e-2]
