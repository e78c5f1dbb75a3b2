# The examples' site: a walk past a wall, heard by three circles of eight dipoles on one clock.
waveform:
  {carrier_hz: 3.5 GHz, subcarrier_spacing_hz: 120 kHz, fft_size: 512, cyclic_prefix: 36, period_s: 0.1}
users:
  walker: {pilot: {kind: contiguous, count: 400}, height_m: 1.5, motion: pedestrian}
nodes:
  west: {position_m: [-12, 0, 1.5], orientation_deg: [20, 0, 0]}
  east: {position_m: [13, 1, 1.5], orientation_deg: [165, 0, 0]}
  south: {position_m: [1, -11, 1.5], orientation_deg: [80, 0, 0]}
fusion: {clocks: synchronized}
simulation:
  duration_s: 6
  scene:
    buildings: [{outline_m: [[-20, 12], [20, 12], [20, 20], [-20, 20]], height_m: 9}]
  array: {shape: circle, columns: 8, gain_error_db: 1, phase_error_deg: 20}
  users:
    walker: {power_dbm: -20, route: {waypoints_m: [[-3, 2], [3, 4], [5, 1]]}}
