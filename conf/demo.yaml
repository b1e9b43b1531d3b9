defaults:
  - _self_

out: outputs/demo
seed: 0
training: [model=flow, data=xcel, physics=spm, prior=li_conserving, noise=measured, regime=quick, data.n_train=60000]
