# The receiver is at the origin. Positions are [x, y] in metres at time 0, and levels are against the direct path.
frame: radar  # This preset and so many frames are sent, unless you give frame= or frames=.
frames: 512
transmitter_m: [500, 300]
snr_db: 24  # Of the direct path, at one antenna.
reflectors:
  - {position_m: [250, -150], level_db: -9}
  - {position_m: [700, -100], level_db: -14}
  - {position_m: [150, 620], level_db: -18}
targets:
  - {position_m: [420, -260], velocity_mps: [-6, 14], level_db: -33}  # A lorry,
  - {position_m: [880, 150], velocity_mps: [13, 3], level_db: -43}  # a car
  - {position_m: [260, 480], velocity_mps: [1, 3], level_db: -50}  # and a bicycle.
array: {elements: 4, spacing: 0.5}  # Or positions_m; null is one antenna.
oscillator: {carrier_offset_hz: -2400, clock_ppm: 5, linewidth_hz: 20}
