users:
  walker:
    pilot: {kind: contiguous, count: 100}
    height_m: 1.5
    motion: pedestrian
  beacon:
    pilot: {kind: contiguous, count: 100}
    position_m: [15.0, 10.0, 1.5]
nodes:
  an0:
    position_m: [0.0, 0.0, 1.5]
    orientation_deg: [40.0, 0.0, 0.0]
    array: array.npz
    radio:
      driver: sigmf
      path: [an0.sigmf-meta]
  an1:
    position_m: [30.0, 0.0, 1.5]
    orientation_deg: [140.0, 0.0, 0.0]
    array: array.npz
    radio:
      driver: sigmf
      path: [an1.sigmf-meta]
waveform: {carrier_hz: 2450000000.0, subcarrier_spacing_hz: 240000.0, fft_size: 128, cyclic_prefix: 16,
  period_s: 0.1}
fusion: {clocks: phase-locked}
simulation:
  duration_s: 1.3
  scene: {built_in: free-space}
  array: {shape: circle, columns: 4, coupling_db: -20.0, phase_error_deg: 20.0}
  users:
    walker:
      route:
        waypoints_m:
        - [10.0, 12.0]
        - [20.0, 12.0]
      power_dbm: -5.0
      clock: {offset_s: 0.004}
    beacon:
      power_dbm: -5.0
      clock: {offset_s: 0.035}
