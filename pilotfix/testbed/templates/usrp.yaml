# Three four-channel USRPs that share 10 MHz and PPS, with USRPs as walker and beacon.
#
# Rehearse it with no hardware:
#   pilotfix simulate session.yaml --out recording
#   pilotfix replay recording/session.yaml --out result
#
# Then put in your own addresses and surveyed places, and follow docs/first-light.md.

waveform:
  carrier_hz: 2.45 GHz  # you must be allowed to send here
  subcarrier_spacing_hz: 15 kHz
  fft_size: 2048  # 30.72 MS/s: four channels need 10-gigabit Ethernet
  cyclic_prefix: 144
  symbols: 2
  period_s: 20 ms  # carrier phase follows a walker at up to 78 ms on this carrier

receiver: {max_offset_ppm: 50}  # the search for pilots takes time in proportion to this

users:
  walker:
    pilot: {kind: contiguous, count: 1200}
    height_m: 1.2
    motion: pedestrian
    radio: {driver: soapy, device: "driver=uhd,type=b200,name=walker", antenna: TX/RX}
  beacon:
    pilot: {kind: contiguous, count: 1200}
    position_m: [10, 8, 2]
    radio: {driver: soapy, device: "driver=uhd,type=b200,name=beacon", antenna: TX/RX}

# Most front ends start at new phases after each tuning, so each node calibrates on the beacon.
nodes:
  an0:
    position_m: [0, 0, 2]
    orientation_deg: [45, 0, 0]
    array: array.npz
    radio:
      driver: soapy
      device: driver=uhd,addr=192.168.10.2,master_clock_rate=122.88e6
      channels: [0, 1, 2, 3]
      gain_db: 40
      antenna: RX2
      format: CS16
      clock_source: external
      time_source: external
    calibration: {beacon: beacon}
  an1:
    position_m: [20, 0, 2]
    orientation_deg: [135, 0, 0]
    array: array.npz
    radio:
      driver: soapy
      device: driver=uhd,addr=192.168.20.2,master_clock_rate=122.88e6
      channels: [0, 1, 2, 3]
      gain_db: 40
      antenna: RX2
      format: CS16
      clock_source: external
      time_source: external
    calibration: {beacon: beacon}
  an2:
    position_m: [10, 20, 2]
    orientation_deg: [270, 0, 0]
    array: array.npz
    radio:
      driver: soapy
      device: driver=uhd,addr=192.168.30.2,master_clock_rate=122.88e6
      channels: [0, 1, 2, 3]
      gain_db: 40
      antenna: RX2
      format: CS16
      clock_source: external
      time_source: external
    calibration: {beacon: beacon}

# Without the shared cables, remove clock_source and time_source and use clocks: free-running.
fusion: {clocks: phase-locked, reference: an0}

# Only `emulate` and `simulate` read this.
simulation:
  duration_s: 10
  scene: open
  array: {shape: circle, columns: 4, spacing_wavelengths: 0.42, coupling_db: -20, gain_error_db: 1, phase_error_deg: 20}
  front_end: {full_scale_dbm: -50}
  users:
    walker:
      power_dbm: -20
      route: {waypoints_m: [[6, 5], [14, 5], [14, 12], [6, 12]], loop: true}
      clock: {skew_ppm: 14}
    beacon: {power_dbm: -20, clock: {offset_s: 7 ms, skew_ppm: -9}}
