name: wandb
project: batfit-lab
entity: null
group: null  # a sweep sets its own name, and a multirun its folder's
tags: null  # by default the names of the model and the data
job_type: null  # by default train
mode: auto  # online, offline; auto follows `wandb offline`, and is offline until you have logged in
