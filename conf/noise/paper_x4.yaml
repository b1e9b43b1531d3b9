white_mv: 5.76
