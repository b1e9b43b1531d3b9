defaults:
  - reading
  - _self_

# Each is a built-in name, a half-cell's table or log, or a YAML file of a blend. Null: chosen by fit.
anode: null  # graphite, graphite_silicon, silicon
cathode: null  # nmc111, nmc532, nmc622, nmc811, nca, lfp, lco, lmo
out: outputs/diagnose/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false  # replace results in out that are of other cells, or of another command
seed: 0  # of the draws that the bands are read from
same_type: false  # the cells are of one make, and share one calibration
cell_type: null  # the folder of an earlier diagnosis, whose type the files are read through
baseline: null  # that losses are measured from: first_cycle, or type for the fresh type
cells: null  # a CSV of file, name, condition and any more; by default a cells.csv among the logs
compare_at: throughput  # cells are compared at equal cycles, throughput, time or health
end_of_life: 0.8  # the health whose cycle, throughput and time are given
capacity_ah: null  # nominal, for C-rates and health; by default what the cell first passes
same_cell: false  # the files are one cell's life, in order, and not a cell each
cycles: null  # as in [0,100,200]: the files are one cell's check-ups, at these ages
first_cycle: null  # that losses are measured from; by default the first that can be trusted
reference: null  # a CSV of cycle, lli, lam_pe, lam_ne to overlay
reference_label: reference
note: ""  # shown at the top of the report
threads: null  # by default every core
