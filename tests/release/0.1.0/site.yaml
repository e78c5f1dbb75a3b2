waveform: {carrier_hz: 2.45 GHz, subcarrier_spacing_hz: 240 kHz, fft_size: 128, cyclic_prefix: 16,
           period_s: 100 ms}
users:
  walker: {pilot: {kind: contiguous, count: 100}, height_m: 1.5, motion: pedestrian}
  beacon: {pilot: {kind: contiguous, count: 100}, position_m: [15, 10, 1.5]}
nodes:
  an0: {position_m: [0, 0, 1.5], orientation_deg: [40, 0, 0]}
  an1: {position_m: [30, 0, 1.5], orientation_deg: [140, 0, 0]}
fusion: {clocks: phase-locked}
simulation:
  duration_s: 1.3
  scene: free-space
  array: {shape: circle, columns: 4, coupling_db: -20, phase_error_deg: 20}
  users:
    walker: {power_dbm: -5, route: {waypoints_m: [[10, 12], [20, 12]]}, clock: {offset_s: 4 ms}}
    beacon: {power_dbm: -5, clock: {offset_s: 35 ms}}
