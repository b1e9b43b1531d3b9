defaults:
  - task
  - _self_

life: null  # a diagnosis's folder. Without one, a protocol is designed for the task of data=.
# With life=: a mode, resistance or plating, for the next test; or charge. By default lam_ne.
# Without: the factors to read best, as in [ds_c,i0_c]. By default all.
target: null
hours: null  # of a test, by default 24; of a protocol, by default as long as the task's own
max_c_rate: null  # of a protocol, by default 2 or the task's own; of a charge, below the measured one
file: null  # the cell's file, or its name in cells.csv, where the folder holds several
# These are for target=charge.
cycle: null  # by default the last whole one
start: null  # states of charge, by default 0.1 and 0.8
end: null
temperature_k: null  # of the surroundings; by default the life's
max_temperature_k: null  # of the cell; by default 45 °C, or 10 K above the surroundings
out: outputs/design/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
