name: flow
affine_layers: 3
spline_layers: 0
bins: 6
context: 48
width: 64
