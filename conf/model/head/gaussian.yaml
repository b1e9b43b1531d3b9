name: gaussian
layers: ${regime.cnpe.layers}
width: ${regime.cnpe.width}
