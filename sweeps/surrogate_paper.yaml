# The published grid of 36 surrogates, for a GPU cluster.
fixed: {model: surrogate, data: comparison_discharge, regime: paper}
search:
  model.widest: [512, 1024, 2048]
  model.layers: [3, 5, 9]
  model.learning_rate: [1.0e-3, 1.0e-2]
  model.batch_size: [65536, 131072]
