# Three simulated phones in a lab's own 20 MHz 5G cell, among data and downlink (docs/cell.md).
#
#   pilotfix simulate session.yaml --out recording
#   pilotfix replay recording/session.yaml --out result
#
# For a real cell: copy `cell` from the gNB's configuration, point each `srs` at its log, and give
# the nodes their radios and array files. You need a licence for the cell and the consent of
# whoever carries a phone.

cell:
  carrier_hz: 3489.42 MHz  # the middle of the grid: srsRAN's dl_arfcn 632628
  subcarrier_spacing_hz: 30 kHz
  resource_blocks: 51

# List every phone that is in the cell. From a log: srs: {file: gnb.log, line: 120}
users:
  phone0: {srs: phone0.json, height_m: 1.2, motion: pedestrian}
  phone1: {srs: phone1.json, height_m: 1.2, motion: pedestrian}
  phone2: {srs: phone2.json, height_m: 0.9, motion: pedestrian}

# `pilotfix init` fitted array.npz to a simulated chamber scan of simulation.array.
nodes:
  an0:
    position_m: [0.5, 0.6, 2.2]
    orientation_deg: [35, 0, 0]
    <<: &alike
      sigma_position_m: 5 mm
      sigma_orientation_deg: [1, 0.5, 0.5]
      array: array.npz
      radio: {driver: sim}
  an1: {position_m: [11.4, 0.5, 2.3], orientation_deg: [145, 0, 0], <<: *alike}
  an2: {position_m: [11.5, 7.4, 2.1], orientation_deg: [215, 0, 0], <<: *alike}
  an3: {position_m: [0.6, 7.5, 2.2], orientation_deg: [325, 0, 0], <<: *alike}

receiver: {max_offset_ppm: 30}  # between the gNB's oscillator and a node's; less locks sooner
fusion: {clocks: phase-locked, reference: an0}  # one 10 MHz reference, which the gNB need not share

simulation:
  seed: 0
  duration_s: 10
  scene:
    room: {outline_m: [[0, 0], [12, 0], [12, 8], [0, 8]], height_m: 3}
  tracing: {reflections: 2, scatterers_per_m2: 0.1, scatterer_rcs_m2: 0.3, reverberation_s: 18 ns}
  survey_error: {position_m: 5 mm, orientation_deg: [1, 0.5, 0.5]}
  array: {shape: line, columns: 4, coupling_db: -20, gain_error_db: 1, phase_error_deg: 20}
  front_end: {phase_noise_deg: 1, phase_walk_deg: 0.5}
  cell: {gnb_m: [6, 0.4, 2.5], power_dbm: 0, slots: DDDDDDSUUU}
  users:
    phone0:
      power_dbm: -17
      route: {waypoints_m: [[3, 2], [8.5, 2], [8.5, 4.5], [6, 6], [3, 5.5]], speed_km_h: 3.6, turn_speed_km_h: 3, loop: true}
    phone1:
      power_dbm: -17
      route: {waypoints_m: [[9.5, 6], [4, 6.5], [2.5, 4], [7, 3]], speed_km_h: 3, turn_speed_km_h: 2.5, loop: true}
    phone2:
      power_dbm: -17
      phone: {sleeps: [{start_s: 5, length_s: 1}]}
      route: {waypoints_m: [[6, 4.5], [9.5, 3], [5, 2.5]], speed_km_h: 2, turn_speed_km_h: 1.5, loop: true}
