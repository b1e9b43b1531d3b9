# For protocol=any, which selects it.
name: path
grid: charge  # or place: along the path, as it was logged
mixing: convolution  # or attention, or none
filters: 32
width: ${regime.any.width}
blocks: ${regime.any.blocks}
