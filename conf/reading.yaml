# For a file whose headings do not say enough: a heading, or a position counted from 1.
columns: {time: null, current: null, voltage: null, cycle: null, state: null}
units: {time: null, current: null, voltage: null}  # as in ms, mA, mV
sign: null  # the file's own: charge_positive or discharge_positive
sheet: null  # of a workbook, counted from 1
current_tolerance: 0.03  # a segment matches a step within this share of its current
