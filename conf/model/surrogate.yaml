name: surrogate
n_curves: 1
widest: ${regime.surrogate.widest}
layers: ${regime.surrogate.layers}
voltage_range_v: [2.5, 4.6]
optimiser: ${regime.surrogate.optimiser}
schedule: ${regime.surrogate.schedule}
learning_rate: ${regime.surrogate.learning_rate}
weight_decay: 0.0
batch_size: ${regime.surrogate.batch_size}
steps: ${regime.surrogate.steps}
epochs: ${regime.surrogate.epochs}  # replaces steps
