# @package _global_
# A surface of 256 elements from few slots, and what each part of the site's estimator adds.
# It takes two commands:
#   ntfas-train experiment=site output=outputs/survey
#   ntfas-evaluate experiment=site checkpoint=outputs/survey/best.ckpt
defaults:
  - override /channel: geometric
site_seed: 1
system:
  ris_elements: 256
default_receivers: [site_white, site_sparse, site_untrained, site, refined, perfect_csi]
snr_db: [10]
frames: 64
design: ascent
coherence: 200000 # long enough for refined's frame of 128,000 channel uses
sweep:
  system.slots: [4, 6, 10, 16, 32, 256] # refined runs only with 256
plot_against: [system.slots]
catalog:
  site:
    label: + training
  site_untrained:
    _target_: ntfas_torch.options.surveyed.site
    label: + learned prior
    checkpoint: ${checkpoint}
    trained: false
  site_sparse:
    _target_: ntfas_torch.options.surveyed.site
    label: + sparse steps
    checkpoint: ${checkpoint}
    priors: sparse
  site_white:
    _target_: ntfas_torch.options.surveyed.site
    label: Site, H alone
    checkpoint: ${checkpoint}
    priors: white
