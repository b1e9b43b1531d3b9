# The published grid of 324 CNPEs, for a GPU cluster.
fixed: {model: cnpe, data: comparison_discharge, regime: paper}
search:
  model.encoder.convolutions: [2, 4, 6]
  regime.cnpe.filters: [512, 1024, 2048]
  regime.cnpe.layers: [1, 2, 4]
  regime.cnpe.width: [512, 1024, 2048]
  model.learning_rate: [1.0e-4, 1.0e-5]
  model.batch_size: [256, 512]
