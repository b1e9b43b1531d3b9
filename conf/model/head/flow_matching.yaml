name: flow_matching
_target_: batfit_lab.models.flow_matching.FlowMatchingHead
context: 48
width: 64
layers: 3
steps: 6  # of the midpoint rule, in sampling
