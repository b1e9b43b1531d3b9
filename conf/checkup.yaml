defaults:
  - cell: xcel
  - reading
  - _self_

out: outputs/checkup/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
max_c_rate: 0.11  # faster steps are left out
direction: discharge  # or charge
first_cycle: null  # that losses are measured from; by default the first slow curve's
same_cell: false  # the files are one cell's life, in order, and not a cell each
