# @package _global_
# 5G LDPC at rate 1/2: one known symbol for each user, against orthogonal pilots.
# Their best R is 12 at -5 dB, and 4 from -2.5 dB up.
default_receivers: [bals, refined, pilots_few, pilots, data_aided, perfect_csi]
code: ldpc
snr_db: [-7.5, -5, -2.5, 0, 2.5, 5]
frames: 2000
design: none
catalog:
  pilots:
    label: Pilot-aided, R = 12
    frame_references: 12
  pilots_few:
    _target_: ntfas_torch.PilotReceiver
    label: Pilot-aided, R = 4
    frame_references: 4
