# About two minutes on two cores.
n_train: 16000
n_val: 1000
n_test: 2000
flow: {width: 96, blocks: 4, learning_rate: 6.0e-3, batch_size: 512, steps: 2000, cycle_steps: 2000}
cnpe: {filters: 16, width: 64, layers: 1, optimiser: adam, schedule: exponential, learning_rate: 9.0e-3, batch_size: 256, steps: 4000, dual_steps: "${regime.cnpe.steps}", epochs: null}
surrogate: {widest: 64, layers: 5, optimiser: soap, schedule: linear, learning_rate: 1.0e-2, batch_size: 2048, steps: 10000, epochs: null}
any: {n_train: 24576, n_held_out: 1024, width: 96, blocks: 3, learning_rate: 4.0e-3, batch_size: 256, steps: 2000}
