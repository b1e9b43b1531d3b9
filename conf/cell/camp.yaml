# Argonne CAMP's 1.5 Ah graphite | NMC532 pouch, batch B10A. Its electrodes are not published with
# its data, so this is the XCEL stack at the area that holds its charge; prior=ageing frees the rest.
name: camp
capacity_ah: 1.65  # sets the time limit, which must lie beyond the longest discharge
one_c_a: 1.4
area_m2: 0.095
temperature_k: 303.15
series_resistance_ohm: 0.0
electrolyte_kmol_m3: 1.2
electrolyte:
  material: Gen2Electrolyte
anode:
  material: GraphiteSlowExtrap
  thickness_m: 44.0e-6
  radius_m: 4.0e-6
  solid_fraction: 0.6
  binder_fraction: 0.0569272237
  porosity: 0.4
  bruggeman_solid: 2.0
  bruggeman_liquid: 2.0
  c_max_kmol_m3: 30.53
  x_charged: 0.91
  x_discharged: 0.07
separator:
  thickness_m: 20.0e-6
  porosity: 0.4
  bruggeman_liquid: 2.0
cathode:
  material: NMC532SlowExtrap
  thickness_m: 42.0e-6
  radius_m: 1.8e-6
  solid_fraction: 0.6
  binder_fraction: 0.12338
  porosity: 0.4
  bruggeman_solid: 2.0
  bruggeman_liquid: 2.0
  c_max_kmol_m3: 49.6
  x_charged: 0.39
  x_discharged: 0.89
