# @package _global_
# What the alphabet gains over the paper's scaling, for 1, 2 and 4 reference symbols.
default_receivers: [bals, refined, data_aided, perfect_csi, crb, crb_known_symbols]
snr_db: [-10, -5, 0, 2.5, 5, 7.5, 10, 15, 20]
frames: 5000
design: none
sweep:
  system.references: [1, 2, 4]
