name: flow
affine_layers: 4
spline_layers: 1
bins: 6
context: 48
width: 64
