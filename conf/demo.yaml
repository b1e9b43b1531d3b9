defaults:
  - _self_

out: outputs/demo
seed: 0
training: [model=flow, model/head=correlated, regime=quick, data.n_train=8192, data.n_test=256, model.steps=1000]  # on the diagnosed task
