# @package _global_
# Moving users. At 3.5 GHz and 1 Msymbol/s, walking is a doppler of 0.05 to 0.1.
default_receivers: [fast, refined, data_aided, perfect_csi]
snr_db: [10]
frames: 2000
sweep:
  doppler: [0, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2]
plot_against: [doppler]
