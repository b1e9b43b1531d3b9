_target_: examples.parts.PooledEncoder
width: 64
