charge:
  direction: charge
  c_rate: 4.0
  current_a: null  # replaces c_rate
  cutoff_v: 4.1
  time_limit_s: null  # nominal capacity / current
