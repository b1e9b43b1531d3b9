defaults:
  - reading
  - _self_

estimator: ???  # a run's folder, or a shipped name
trust: []  # the outside classes that it may import, as in [mine.Encoder]
out: outputs/infer/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
n_samples: 1000
refine: false  # correct each posterior with the simulator
baseline: null  # that losses are measured from: first_cycle, or type for the task's fresh cell
cells: null  # a CSV of file, name and condition
first_cycle: null  # that losses are measured from; by default the first that can be trusted
same_cell: false  # the files are one cell's life, in order, and not a cell each
reference: null  # a CSV of cycle, lli, lam_pe, lam_ne to overlay, such as checkup's
reference_label: reference
max_fit_error_mv: null  # for the verdict "poor fit"; by default from the estimator's noise
note: ""  # shown at the top of the report
arviz: false  # also write samples.nc
