# A simulated drive through the Madrid grid, heard by eight unsynchronised 20-port arrays.
#
#   pilotfix simulate session.yaml --out recording
#   pilotfix replay recording/session.yaml --out result

waveform:
  carrier_hz: 3.5 GHz
  subcarrier_spacing_hz: 75 kHz
  fft_size: 2048
  cyclic_prefix: 144
  period_s: 0.1

users:
  car: {pilot: sparse, height_m: 1.5, motion: vehicle}  # every fifth subcarrier of 96 MHz

# `pilotfix init` fitted array.npz to a simulated chamber scan of simulation.array.
nodes:
  an0: {position_m: [60, 132, 7], orientation_deg: [30, 0, 0], array: array.npz, radio: {driver: sim}}
  an1: {position_m: [110, 144, 7], orientation_deg: [275, 0, 0], array: array.npz, radio: {driver: sim}}
  an2: {position_m: [160, 132, 7], orientation_deg: [110, 0, 0], array: array.npz, radio: {driver: sim}}
  an3: {position_m: [132, 160, 7], orientation_deg: [5, 0, 0], array: array.npz, radio: {driver: sim}}
  an4: {position_m: [144, 210, 7], orientation_deg: [200, 0, 0], array: array.npz, radio: {driver: sim}}
  an5: {position_m: [132, 260, 7], orientation_deg: [340, 0, 0], array: array.npz, radio: {driver: sim}}
  an6: {position_m: [160, 282, 7], orientation_deg: [250, 0, 0], array: array.npz, radio: {driver: sim}}
  an7: {position_m: [210, 270, 7], orientation_deg: [75, 0, 0], array: array.npz, radio: {driver: sim}}

fusion: {clocks: phase-locked, reference: an0}  # each node has its own, unknown clock offset

simulation:
  seed: 0
  scene: madrid
  tracing: {reach_m: 80}
  array: {shape: cylinder}
  interference: {per_km2: 1000}
  users:
    car:
      power_dbm: 0
      route:
        waypoints_m: [[70, 136.5], [139.5, 136.5], [139.5, 274.5], [195, 274.5]]
        speed_km_h: 50
        turn_speed_km_h: 20
