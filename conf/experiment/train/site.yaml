# @package _global_
# The survey for experiment=site. That file has the same channel, site and surface.
defaults:
  - override /channel: geometric
site_seed: 1
system:
  ris_elements: 256
snr_db: [10]
model:
  receiver: site
steps: 140
validation:
  every: 35
