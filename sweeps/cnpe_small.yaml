# The published CNPE search at sizes for two cores.
sampler: tpe
n_trials: 12
pruner: median
fixed: {model: cnpe, data: comparison_discharge, regime: quick, data.n_val: 4000, model.steps: 3000, test.ve_curves: 100}
search:
  model.encoder.convolutions: [2, 4]
  regime.cnpe.filters: [4, 8, 16]
  regime.cnpe.layers: [1, 2, 4]
  regime.cnpe.width: [64, 128]
  model.learning_rate: {low: 1.0e-3, high: 1.0e-2, log: true}
  model.batch_size: [128, 256]
