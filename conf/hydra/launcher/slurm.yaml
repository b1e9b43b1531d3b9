# hydra/launcher=slurm: a GPU for each job. A job that is pre-empted or runs out of time is queued
# again, and resumes from its last checkpoint.
defaults:
  - submitit_slurm

timeout_min: 240
max_num_timeout: 20
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}
cpus_per_task: 8
mem_gb: 32
