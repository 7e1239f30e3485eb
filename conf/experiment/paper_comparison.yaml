# @package _global_
# The paper's first scenario: BER, NMSE and spectral efficiency against the SNR.
default_receivers: [bals, tals_npf, tals_pf, data_aided, perfect_csi, random_design, crb]
snr_db: [-10, -5, 0, 5, 10, 15, 20]
frames: 4000
design: svd
catalog:
  bals:
    label: NTFAS, BALS
