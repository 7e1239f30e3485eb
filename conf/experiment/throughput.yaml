# @package _global_
# What the link delivers after paying for the frame: semi-blind estimation against short pilots.
default_receivers: [bals, refined, pilots, all_pilots, perfect_csi]
detector: mmse
snr_db: [-5, 10]
frames: 500
coherence: 20000
sweep_each:
  coherence: [5000, 10000, 20000, 50000, 100000, 1000000]
  system.symbols: [5, 10, 20, 50, 100, 200]
plot_against: [coherence, system.symbols]
catalog:
  pilots:
    label: Pilots, shortest frame
    shortest_frame: true
  all_pilots: # the frame of the semi-blind receivers, with pilots in place of its data
    _target_: ntfas_torch.PilotReceiver
    label: Pilots, same length
    frame_references: ${system.symbols}
