# The designs of the encoder for any protocol. Add data=TASK.yaml, from a diagnosis.
fixed: {protocol: any, data.n_train: 65536, data.n_test: 256, model.steps: 2000, model.batch_size: 256, model.learning_rate: 3.0e-3, model.encoder.width: 128, model.encoder.blocks: 3, test.n_samples: 200}
search:
  model.encoder.grid: [charge, place]
  model.encoder.mixing: [none, convolution, attention]
