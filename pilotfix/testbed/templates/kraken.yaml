# Three KrakenSDRs with five antennas each, a walking Pluto and a Pluto as beacon.
#
# Rehearse it with no hardware:
#   pilotfix emulate session.yaml --out rehearsal --lockstep
#   pilotfix run rehearsal/session.yaml --out result --duration 20     (in a second terminal)
#
# Then put in your own addresses and surveyed places, and follow docs/first-light.md.

waveform:
  carrier_hz: 915 MHz  # you must be allowed to send here
  subcarrier_spacing_hz: 15 kHz
  fft_size: 128  # 1.92 MS/s: five channels then take 0.6 Gbit/s
  cyclic_prefix: 9
  symbols: 4
  period_s: 40 ms  # carrier phase follows a walker at up to 150 ms on this carrier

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

# In each Heimdall's daq_chain_config.ini, set out_data_iface_type = eth, sample_rate = 1920000,
# and both daq_buffer_size and cpi_size = 65536. Heimdall aligns the channels up to the connectors,
# so the five cables must be of one length.
nodes:
  an0:
    position_m: [0, 0, 2]
    orientation_deg: [45, 0, 0]
    array: array.npz
    radio: {driver: kraken, host: 192.168.1.10, gain_db: 20.7, daq_buffer_size: 65536}
  an1:
    position_m: [20, 0, 2]
    orientation_deg: [135, 0, 0]
    array: array.npz
    radio: {driver: kraken, host: 192.168.1.11, gain_db: 20.7, daq_buffer_size: 65536}
  an2:
    position_m: [10, 20, 2]
    orientation_deg: [270, 0, 0]
    array: array.npz
    radio: {driver: kraken, host: 192.168.1.12, gain_db: 20.7, daq_buffer_size: 65536}

fusion: {clocks: free-running, reference: an0}

# Only `emulate` and `simulate` read this.
simulation:
  scene: open
  array: {shape: circle, columns: 5, spacing_wavelengths: 0.4, coupling_db: -20, gain_error_db: 1, phase_error_deg: 20}
  front_end: {full_scale_dbm: -62, bits: 8}
  users:
    walker:
      power_dbm: -35
      route: {waypoints_m: [[6, 5], [14, 5], [14, 12], [6, 12]], loop: true}
      clock: {skew_ppm: 14}
    beacon: {power_dbm: -35, clock: {offset_s: 15 ms, skew_ppm: -9}}
