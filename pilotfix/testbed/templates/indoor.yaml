# A simulated walk in a furnished room, heard 50 times a second by four 4-port arrays.
#
#   pilotfix plan session.yaml --out plan
#   pilotfix simulate session.yaml --out recording
#   pilotfix replay recording/session.yaml --out result
#   pilotfix refine recording/session.yaml result/measurements.csv --out refined

waveform:
  carrier_hz: 3.5 GHz
  subcarrier_spacing_hz: 120 kHz
  fft_size: 256
  cyclic_prefix: 32
  period_s: 20 ms  # carrier phase follows a walker at up to 62 ms on this carrier

users:
  walker: {pilot: {kind: contiguous, count: 150}, height_m: 1.2, motion: pedestrian}  # 18 MHz

# `pilotfix init` fitted array.npz to a simulated chamber scan of simulation.array.
nodes:
  an0:
    position_m: [0.5, 0.6, 2.2]
    orientation_deg: [35, 0, 0]
    <<: &alike
      sigma_position_m: 5 mm  # a laser meter and a protractor, as in simulation.survey_error
      sigma_orientation_deg: [1, 0.5, 0.5]
      array: array.npz
      radio: {driver: sim}
  an1: {position_m: [11.4, 0.5, 2.3], orientation_deg: [145, 0, 0], <<: *alike}
  an2: {position_m: [11.5, 7.4, 2.1], orientation_deg: [215, 0, 0], <<: *alike}
  an3: {position_m: [0.6, 7.5, 2.2], orientation_deg: [325, 0, 0], <<: *alike}

fusion: {clocks: phase-locked, reference: an0}  # one 10 MHz reference, and unknown offsets

simulation:
  seed: 0
  duration_s: 20
  scene:
    room: {outline_m: [[0, 0], [12, 0], [12, 8], [0, 8]], height_m: 3}
    buildings:
      - {outline_m: [[9.3, 5.5], [9.7, 5.5], [9.7, 5.9], [9.3, 5.9]], height_m: 3}  # a pillar
      - {outline_m: [[5, 0.1], [7, 0.1], [7, 0.6], [5, 0.6]], height_m: 2, material: metal}
      - {outline_m: [[1.6, 5.2], [1.63, 5.2], [1.63, 6.6], [1.6, 6.6]], height_m: 2.4, material: plasterboard}
  tracing: {scatterers_per_m2: 0.1, scatterer_rcs_m2: 0.3, reverberation_s: 18 ns}
  survey_error: {position_m: 5 mm, orientation_deg: [1, 0.5, 0.5]}
  array: {shape: line, columns: 4, coupling_db: -20, gain_error_db: 1, phase_error_deg: 20, wideband: true}
  front_end: {phase_noise_deg: 1, phase_walk_deg: 0.5}
  users:
    walker:
      power_dbm: -20
      clock: {skew_ppm: 1.5, skew_walk_ppm: 0.002, offset_walk_ns: 0.3}  # a TCXO
      antenna: {follows_route: true, sway_m: 2 cm, bob_m: 5 mm, rock_deg: 4, phase_ripple_deg: 5}
      route:
        waypoints_m: [[3, 2], [8.5, 2], [8.5, 4.5], [6, 6], [3, 5.5]]
        speed_km_h: 3.6
        turn_speed_km_h: 3
        loop: true
