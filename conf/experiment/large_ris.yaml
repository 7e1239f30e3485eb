# @package _global_
# Surfaces of 16 to 256 elements, each with the slots that it needs: its frames grow with it.
default_receivers: [bals, refined, data_aided, crb, perfect_csi, random_design]
snr_db: [10]
frames: 500
design: ascent
system:
  slots: auto
sweep:
  system.ris_elements: [16, 32, 64, 128, 256]
plot_against: [system.ris_elements]
