defaults:
  - model: flow
  - logger: csv
  - task
  - _self_
  - override hydra/job_logging: none

seed: 0
out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}  # give the same one again to resume
init_from: null  # a stored estimator, whose weights training starts from
callbacks: {}  # as in +callbacks.stop._target_=lightning.pytorch.callbacks.EarlyStopping
trainer:  # any other argument of Lightning's Trainer is added with +
  accelerator: auto  # cpu, gpu
  devices: 1  # more than one trains with DDP
  num_nodes: 1
  strategy: auto
  precision: 32-true  # bf16-mixed, 16-mixed
  gradient_clip_val: 5.0
  max_steps: null  # these two replace the regime's length
  max_epochs: null
test:
  n_samples: 500
  ve_curves: null  # curves whose samples are simulated again for VE; null: 1000 (SPM), 40 (P2D)
name: null  # on dashboards; by default what differs from the defaults, or within a multirun
trust: []  # the outside classes that a saved config.yaml may name, as in [mine.Encoder]
presets: {}  # set by the run: the option that was chosen in each group
varied: []  # set by `-m`
trial: null  # set by `-m sweep=NAME`

hydra:
  output_subdir: null
  callbacks:
    compare:
      _target_: batfit_lab.studies.comparing.AfterMultirun
  run:
    dir: ${out}
  sweep:
    dir: ${out}
  job:
    name: train
