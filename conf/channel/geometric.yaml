_target_: ntfas_torch.Geometric
paths: 3 # of H, and of each user
k_factor_db: null # makes the first path a line of sight, this far above the others
power_spread_db: 0 # the range of the users' powers
user_antennas: 1 # system.users counts the streams
ris_grid: null # [rows, columns]; by default as square as can be
aperture: null # of the line of ports, in wavelengths; by default half a wavelength apart
