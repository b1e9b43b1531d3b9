defaults:
  - reading

current_tolerance: 0.03  # a segment matches a step within this share of its current
