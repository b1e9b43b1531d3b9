# Chosen by cell.bpx=FILE. Null keeps what the file says.
bpx: ???
name: null
temperature_k: null
one_c_a: null
series_resistance_ohm: null
