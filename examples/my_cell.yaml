# A 3 Ah cell. Copy this file, and put in your own numbers. Paths are relative to it.
name: my_cell
capacity_ah: 3.0
area_m2: 0.15  # of all layers together
temperature_k: 298.15
electrolyte_kmol_m3: 1.0
electrolyte:
  material: Gen2Electrolyte  # or diffusivity_m2_s, conductivity_s_m, transference and gamma
anode:
  material: GraphiteSlowExtrap  # the next three keys replace its properties; with all, drop it
  # potential_csv: graphite.csv
  # diffusivity_m2_s: 3.0e-14
  # exchange_current_a_m2: 5.0  # at x = 0.5 and 1 kmol/m³
  thickness_m: 55.0e-6
  radius_m: 5.0e-6
  solid_fraction: 0.65  # active material and binder
  binder_fraction: 0.05
  porosity: 0.35
  c_max_kmol_m3: 30.5
  x_charged: 0.85  # lithium content at the start of a discharge
  x_discharged: 0.03  # and of a charge
separator:
  thickness_m: 20.0e-6
  porosity: 0.4
cathode:
  material: NMC532SlowExtrap
  thickness_m: 52.0e-6
  radius_m: 2.0e-6
  solid_fraction: 0.65
  binder_fraction: 0.1
  porosity: 0.35
  c_max_kmol_m3: 49.6
  x_charged: 0.36
  x_discharged: 0.93
