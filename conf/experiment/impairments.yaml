# @package _global_
# One effect at a time, against its size. The schedule allows for a direct link where there is one.
default_receivers: [fast, refined, data_aided, perfect_csi]
snr_db: [10]
frames: 1000
sweep_each:
  direct_db: [-20, -10, 0, 10]
  hardware.cfo: [0, 0.05, 0.1, 0.25, 0.5, 1]
  hardware.phase_noise_deg: [0, 2, 5, 10, 20]
  hardware.ris_error_deg: [0, 2, 5, 10, 20]
  hardware.adc_bits: [2, 3, 4, 6, 8]
plot_against:
  [direct_db, hardware.cfo, hardware.phase_noise_deg, hardware.ris_error_deg, hardware.adc_bits]
