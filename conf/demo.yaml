defaults:
  - _self_

out: outputs/demo
seed: 0
training: [model=flow, regime=quick, data.n_train=30000, data.n_test=500, model.batch_size=256, model.steps=1500]  # on the diagnosed task
