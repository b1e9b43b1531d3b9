# `scaling` with longer training, and intervals from three seeds, which share their simulations.
report: scaling
fixed: {model: flow, data.n_train: 200000, data.n_val: 4000, data.seed: 0, model.steps: 8000, test.n_samples: 200, test.ve_curves: 10}
search:
  seed: [0, 1, 2]
  data: [p2d_6, p2d_16, p2d_27]
  data.use_train: [2000, 6000, 20000, 60000, 200000]
