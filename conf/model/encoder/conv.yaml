name: conv
convolutions: 2
filters: ${regime.cnpe.filters}
width: ${regime.cnpe.width}
