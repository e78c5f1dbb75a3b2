# Four home-made arrays that nobody has surveyed or scanned, and one simulated walk.
#
#   pilotfix simulate session.yaml --out recording
#   pilotfix calibrate walk recording/session.yaml --out learnt
#
# With real radios, give each node its own `radio` and delete `simulation`. Record the walk with
# `pilotfix run --record bursts`, and calibrate with the session.yaml beside the recordings.

waveform:
  carrier_hz: 3.5 GHz
  subcarrier_spacing_hz: 120 kHz
  fft_size: 256
  cyclic_prefix: 32
  period_s: 20 ms  # fast enough to follow the carrier's phase

users:
  walker: {pilot: {kind: contiguous, count: 150}, height_m: 1.2, motion: pedestrian}  # 18 MHz

# Only the heights are measured. an0 will stand at x = y = 0, and an1 on the +x axis.
# array.npz is ideal geometry, as from `pilotfix calibrate model line:4 --carrier-hz 3.5e9`.
nodes:
  an0: {height_m: 2.2, array: array.npz, radio: {driver: sim}}
  an1: {height_m: 2.3, array: array.npz, radio: {driver: sim}}
  an2: {height_m: 2.1, array: array.npz, radio: {driver: sim}}
  an3: {height_m: 2.2, array: array.npz, radio: {driver: sim}}

fusion: {clocks: phase-locked, reference: an0}  # one 10 MHz reference, and unknown offsets

# The truth, which only the simulator and the scores see.
simulation:
  seed: 0
  duration_s: 22
  scene:
    room: {outline_m: [[-0.5, -0.6], [11.5, -0.6], [11.5, 7.4], [-0.5, 7.4]], height_m: 3}
  tracing: {scatterers_per_m2: 0.1, scatterer_rcs_m2: 0.3, reverberation_s: 18 ns}
  array:
    shape: line
    columns: 4
    coupling_db: -18
    gain_error_db: 1
    phase_error_deg: 90  # cables of any length
    displacement_wavelengths: 0.02
    ripple_deg: 3
    per_node: true
    scanned: false
  front_end: {phase_noise_deg: 1, phase_walk_deg: 0.5}
  nodes:
    an0: {position_m: [0, 0, 2.22], orientation_deg: [35, 2, -1]}
    an1: {position_m: [10.9, 0, 2.28], orientation_deg: [148, -1, 2]}
    an2: {position_m: [10.7, 6.8, 2.13], orientation_deg: [-141, 3, 0]}
    an3: {position_m: [0.3, 6.9, 2.19], orientation_deg: [-38, 0, -2]}
  users:
    walker:
      power_dbm: -20
      clock: {skew_ppm: 1.5, skew_walk_ppm: 0.002, offset_walk_ns: 0.3}  # a TCXO
      antenna: {follows_route: true, sway_m: 2 cm, bob_m: 5 mm, rock_deg: 4, phase_ripple_deg: 5}
      route:
        waypoints_m: [[1.8, 1.1], [9, 1], [9.2, 5.4], [5.5, 5.9], [1.7, 5.5]]
        speed_km_h: 3.8
        turn_speed_km_h: 3
        loop: true
