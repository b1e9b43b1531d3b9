_target_: ???  # called with the factors, and gives Curves. Add its own options with +.
