# For a file whose headings do not say enough: a heading, or a position counted from 1.
columns: {time: null, current: null, voltage: null, cycle: null, state: null, temperature: null, channel: null}
units: {time: null, current: null, voltage: null}  # as in ms, mA, mV; or its size in s, A or V, as in 1/3600
sign: null  # the file's own: charge_positive, discharge_positive, or from_voltage if it has none
sheet: null  # of a workbook, counted from 1
channel: null  # of a table that holds several cells; by default each is a cell of its own
