# Three FMComms5 boards with four antennas each, a walking Pluto and a Pluto as beacon.
#
# Rehearse it with no hardware:
#   pilotfix emulate session.yaml --out rehearsal --lockstep
#   pilotfix run rehearsal/session.yaml --out result --duration 20     (in a second terminal)
#
# Then put in your own addresses and surveyed places, and follow docs/first-light.md.

waveform:
  carrier_hz: 2.45 GHz  # you must be allowed to send here
  subcarrier_spacing_hz: 15 kHz
  fft_size: 128  # 1.92 MS/s: libiio carries little more on four channels
  cyclic_prefix: 9
  symbols: 4
  period_s: 20 ms  # carrier phase follows a walker at up to 78 ms on this carrier

receiver: {max_offset_ppm: 50}  # the search for pilots takes time in proportion to this

users:
  walker:
    pilot: {kind: contiguous, count: 90}
    height_m: 1.2
    motion: pedestrian
    radio: {driver: iio, board: pluto, uri: "ip:192.168.2.1"}
  beacon:
    pilot: {kind: contiguous, count: 90}
    position_m: [10, 8, 2]
    radio: {driver: iio, board: pluto, uri: "ip:192.168.3.1"}

# The two chips start at a new phase each time, so each node calibrates itself on the beacon.
nodes:
  an0:
    position_m: [0, 0, 2]
    orientation_deg: [45, 0, 0]
    array: array.npz
    radio: {driver: iio, board: fmcomms5, uri: "ip:192.168.1.10", channels: [0, 1, 2, 3], gain_db: 40}
    calibration: {beacon: beacon}
  an1:
    position_m: [20, 0, 2]
    orientation_deg: [135, 0, 0]
    array: array.npz
    radio: {driver: iio, board: fmcomms5, uri: "ip:192.168.1.11", channels: [0, 1, 2, 3], gain_db: 40}
    calibration: {beacon: beacon}
  an2:
    position_m: [10, 20, 2]
    orientation_deg: [270, 0, 0]
    array: array.npz
    radio: {driver: iio, board: fmcomms5, uri: "ip:192.168.1.12", channels: [0, 1, 2, 3], gain_db: 40}
    calibration: {beacon: beacon}
  # Three nodes' phases give the track's shape. A fourth's fix its place too, once it has turned.
  # an3:
  #   position_m: [0, 20, 2]
  #   orientation_deg: [315, 0, 0]
  #   array: array.npz
  #   radio: {driver: iio, board: fmcomms5, uri: "ip:192.168.1.13", channels: [0, 1, 2, 3], gain_db: 40}
  #   calibration: {beacon: beacon}

fusion: {clocks: free-running, reference: an0}

# Only `emulate` and `simulate` read this.
simulation:
  scene: open
  array: {shape: circle, columns: 4, spacing_wavelengths: 0.42, coupling_db: -20, gain_error_db: 1, phase_error_deg: 20}
  front_end: {full_scale_dbm: -50}
  users:
    walker:
      power_dbm: -20
      route: {waypoints_m: [[6, 5], [14, 5], [14, 12], [6, 12]], loop: true}
      clock: {skew_ppm: 14}
    beacon: {power_dbm: -20, clock: {offset_s: 7 ms, skew_ppm: -9}}
