# Chosen by cell.anode=, cell.cathode= and cell.capacity_ah=. Null is typical, and balanced.
# Other keys of a described cell are added with +, as in +cell.anode.diffusivity_m2_s=1e-14.
name: cell
capacity_ah: ???
voltage_range_v: null  # [empty, full], at rest
one_c_a: null
area_m2: null
temperature_k: 298.15
series_resistance_ohm: 0.0
anode: {material: '???', thickness_m: null, porosity: null, radius_m: null}
cathode: {material: '???', thickness_m: null, porosity: null, radius_m: null}
