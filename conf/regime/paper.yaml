# The published sizes, for a GPU. The flow, which was not published, is scaled to match.
n_train: 90000
n_val: 10000
n_test: 10000
flow: {width: 512, blocks: 4, learning_rate: 1.0e-3, batch_size: 1024, steps: 100000, cycle_steps: 100000}
cnpe: {filters: 512, width: 2048, layers: 4, optimiser: adam, schedule: exponential, learning_rate: 1.0e-4, batch_size: 256, steps: null, dual_steps: null, epochs: 1000}
surrogate: {widest: 2048, layers: 3, optimiser: adam, schedule: exponential, learning_rate: 1.0e-3, batch_size: 65536, steps: null, epochs: 200}
any: {n_train: 1048576, n_held_out: 10240, width: 512, blocks: 6, learning_rate: 1.0e-3, batch_size: 1024, steps: 100000}
