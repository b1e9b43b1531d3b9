defaults:
  - encoder: conv
  - head: gaussian
  - _self_

name: cnpe
n_curves: 1
optimiser: ${regime.cnpe.optimiser}
schedule: ${regime.cnpe.schedule}
learning_rate: ${regime.cnpe.learning_rate}
weight_decay: 0.0
batch_size: ${regime.cnpe.batch_size}
steps: ${regime.cnpe.steps}
epochs: ${regime.cnpe.epochs}  # replaces steps
