# @package _global_
# Up to 256 ports within two wavelengths, of which a frame sounds ten.
defaults:
  - override /channel: jakes

default_receivers: [bals, refined, refined_sounded, perfect_csi, random_design]
snr_db: [10]
frames: 1000
design: ascent # auto would change its method along the curve
sweep:
  system.ports: [8, 16, 32, 64, 128, 256]
plot_against: [system.ports]
catalog:
  refined_sounded:
    _target_: ntfas_torch.options.catalog.refined
    label: Refined, link on sounded ports
    design_ports: sounded
