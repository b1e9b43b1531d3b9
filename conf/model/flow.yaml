defaults:
  - encoder: whitened
  - head: flow
  - _self_

name: flow
optimiser: soap
schedule: linear
learning_rate: ${regime.flow.learning_rate}
weight_decay: 0.01
batch_size: ${regime.flow.batch_size}
steps: ${regime.flow.steps}
epochs: null  # replaces steps
