steps:
  - Charge at C/2 until 4.1 V
  - Hold at 4.1 V until C/20
  - Rest for 10 minutes
  - Discharge at 1C until 3.0 V
  - Rest for 10 minutes
