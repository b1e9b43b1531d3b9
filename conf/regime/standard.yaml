# About a quarter of an hour on two cores.
n_train: 90000
n_val: 10000
n_test: 10000
flow: {width: 96, blocks: 4, learning_rate: 4.0e-3, batch_size: 512, steps: 24000, cycle_steps: 12000}
cnpe: {filters: 8, width: 128, layers: 2, optimiser: soap, schedule: linear, learning_rate: 3.0e-3, batch_size: 256, steps: 28000, dual_steps: 14000, epochs: null}
surrogate: {widest: 128, layers: 5, optimiser: soap, schedule: linear, learning_rate: 1.0e-2, batch_size: 2048, steps: 24000, epochs: null}
any: {n_train: 98304, n_held_out: 4096, width: 128, blocks: 4, learning_rate: 3.0e-3, batch_size: 512, steps: 9000}
