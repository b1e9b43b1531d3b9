# `scaling` with intervals from three seeds, which share their simulations. The head is the
# published Gaussian, a third of the flow's cost, and a larger set is given more steps.
report: scaling
fixed:
  model: flow
  model/head: gaussian
  model.head.layers: 1
  model.head.width: 64
  model.encoder.width: 64
  model.encoder.blocks: 3
  model.learning_rate: 0.006
  model.steps: "'${oc.select:steps_for.n${data.use_train}}'"
  +steps_for.n2000: 500
  +steps_for.n6000: 1000
  +steps_for.n20000: 2000
  +steps_for.n60000: 3500
  +steps_for.n200000: 6000
  data.n_train: 200000
  data.n_val: 4000
  data.seed: 0
  test.n_samples: 200
  test.ve_curves: 2
search:
  seed: [0, 1, 2]
  data: [p2d_6, p2d_16, p2d_27]
  data.use_train: [2000, 6000, 20000, 60000, 200000]
