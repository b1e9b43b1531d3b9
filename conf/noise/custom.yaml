_target_: ???  # called as noise(observed, generator). Add its own options with +.
