_target_: hydra_plugins.batfit_lab_sweeper.StudySweeper
sweep: ???  # set by sweep=NAME
parallel: 1  # trials handed to the launcher at once
n_trials: null  # replaces the sweep's own number, or stops a grid after so many
objective: null  # replaces the sweep's own; set by objective=
retry_failed: false
