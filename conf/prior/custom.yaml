_target_: ???  # gives a torch Distribution. Add its own options with +.
factors: ???  # their names, in its order
