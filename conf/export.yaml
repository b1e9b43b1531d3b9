defaults:
  - _self_

cycle: null  # as in results.csv; by default the last that can be compared with the first
file: null  # the cell's file, or its name in cells.csv, where the folder holds several
out: aged.json
