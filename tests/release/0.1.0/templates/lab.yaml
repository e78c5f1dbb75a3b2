# A simulated walk around a lab, heard by three free-running 4-port arrays with a beacon.
#
#   pilotfix simulate session.yaml --out recording
#   pilotfix replay recording/session.yaml --out result

waveform:
  carrier_hz: 3.5 GHz
  subcarrier_spacing_hz: 60 kHz
  fft_size: 1024
  cyclic_prefix: 72
  period_s: 0.1

users:
  walker: {pilot: {kind: sparse, count: 160}, height_m: 1.2, motion: pedestrian}
  beacon: {pilot: {kind: sparse, count: 160, offset: 2}, position_m: [4.6, 3.2, 1.8]}

# `pilotfix init` fitted array.npz to a simulated chamber scan of simulation.array.
nodes:
  an0: {position_m: [1.0, 0.8, 2.2], orientation_deg: [35, 0, 0], array: array.npz, radio: {driver: sim}}
  an1: {position_m: [9.2, 1.0, 2.2], orientation_deg: [145, 0, 0], array: array.npz, radio: {driver: sim}}
  an2: {position_m: [4.4, 6.4, 2.2], orientation_deg: [270, 0, 0], array: array.npz, radio: {driver: sim}}

fusion: {clocks: free-running, reference: an0}

simulation:
  seed: 0
  duration_s: 20
  scene: lab
  tracing: {scatterers_per_m2: 0.2, scatterer_rcs_m2: 0.3}
  array: {shape: line, columns: 4, coupling_db: -20, gain_error_db: 1, phase_error_deg: 20}
  users:
    walker:
      power_dbm: -20
      route: {waypoints_m: [[3, 2], [7.5, 2], [7.5, 4.3], [3, 4.3]], loop: true}
      clock: {offset_s: 0}
    beacon: {power_dbm: -20, clock: {offset_s: 30 ms}}
