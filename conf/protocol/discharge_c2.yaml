discharge:
  direction: discharge
  c_rate: 0.5
  current_a: null  # replaces c_rate
  cutoff_v: 3.0
  time_limit_s: null  # nominal capacity / current
