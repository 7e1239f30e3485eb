# @package _global_
# NMSE against iterations and against time: classical, untrained and trained, from both starts.
system:
  users: 8
default_receivers: [bals, free_untrained, free_trained, fast, unrolled_untrained, unrolled]
snr_db: [0]
frames: 1000
design: none
sweep:
  depth: [1, 2, 3, 4, 6, 10, 15, 25]
plot_against: [depth, seconds]
catalog:
  bals:
    label: Random start, classical
    max_iterations: ${depth}
  free_untrained:
    _target_: ntfas_torch.options.catalog.unrolled
    label: Free start, untrained
    init: free
    layers: ${depth}
    trained: false
  free_trained:
    _target_: ntfas_torch.options.catalog.unrolled
    label: Free start, trained
    init: free
    layers: ${depth}
  fast:
    label: Closed form, classical
    max_iterations: ${depth}
  unrolled_untrained:
    label: Closed form, untrained
  unrolled:
    label: Closed form, trained
