# How many P2D simulations 6, 16 and 27 factors need, at a fixed number of steps.
report: scaling
fixed: {model: flow, data.n_train: 200000, data.n_val: 4000, model.steps: 3000, test.n_samples: 200, test.ve_curves: 10}
search:
  data: [p2d_6, p2d_16, p2d_27]
  data.use_train: [2000, 6000, 20000, 60000, 200000]
