# @package _global_
# The paper's second scenario: more users, and more slots at the same overhead.
default_receivers: [bals]
snr_db: [-10, -5, 0, 5, 10, 15, 20]
frames: 4000
design: none
sweep:
  system.users: [4, 8]
  system.slots,system.symbols: [[10, 100], [20, 50]]
