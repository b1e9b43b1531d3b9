defaults:
  - matching
  - _self_

estimator: ???  # a run's folder, a shipped name, or a list of them for an ensemble
trust: []  # the outside classes that it may import, as in [mine.Encoder]
out: outputs/infer/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false  # replace results in out that are of other cells, or of another command
seed: 0
n_samples: 1000
refine: false  # correct each posterior with the simulator
baseline: null  # that losses are measured from: first_cycle, or type for the task's fresh cell
cells: null  # a CSV of file, name, condition and any more; by default a cells.csv among the logs
compare_at: throughput  # cells are compared at equal cycles, throughput, time or health
end_of_life: 0.8  # the health whose cycle, throughput and time are given
capacity_ah: null  # nominal, for C-rates and health; by default what the cell first passes
first_cycle: null  # that losses are measured from; by default the first that can be trusted
same_cell: false  # the files are one cell's life, in order, and not a cell each
reference: null  # a CSV of cycle, lli, lam_pe, lam_ne to overlay, such as checkup's
reference_label: reference
max_fit_error_mv: null  # for the verdict "poor fit"; by default from the estimator's noise
note: ""  # shown at the top of the report
arviz: false  # also write samples.nc
