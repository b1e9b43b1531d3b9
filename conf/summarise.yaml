defaults:
  - reading
  - _self_

out: outputs/summarise/${now:%Y-%m-%d_%H-%M-%S}
capacity_ah: null  # nominal, for C-rates and health; by default what the cell first passes
same_cell: false  # the files are one cell's life, in order, and not a cell each
