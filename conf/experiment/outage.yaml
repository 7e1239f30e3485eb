# @package _global_
# The outage probability as the fluid antenna gets more ports within the same aperture.
defaults:
  - override /channel: jakes

default_receivers: [bals, refined, pilots, perfect_csi]
detector: mmse
snr_db: [10]
frames: 1500
outage_rate: 8
design: ascent # auto would change its method along the curve
sweep:
  system.ports: [4, 8, 16, 32, 64]
plot_against: [system.ports]
catalog:
  pilots:
    label: Pilots, shortest frame
    shortest_frame: true
