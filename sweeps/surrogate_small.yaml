# The published surrogate search at sizes for two cores.
fixed: {model: surrogate, data: comparison_discharge, regime: quick, model.steps: 3000}
search:
  model.widest: [64, 128]
  model.layers: [3, 5]
  model.learning_rate: [3.0e-3, 1.0e-2]
