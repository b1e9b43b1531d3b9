white_mv: 1.44
