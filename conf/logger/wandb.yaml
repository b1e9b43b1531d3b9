name: wandb
project: batfit-lab
entity: null
group: null  # a sweep sets its own name
mode: auto  # online, offline; auto is offline until you have logged in
