white_mv: 11.52
