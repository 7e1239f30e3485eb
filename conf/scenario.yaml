# What evaluation and training share. docs/options.md describes every option.
defaults:
  - channel: rayleigh
  # What a user's experiment file sets for one channel model applies to that model only.
  - optional channel_options@channel: ${experiment}_${channel}
  - _self_

system:
  users: 4 # K
  ports: 8 # N
  rf_chains: 4 # M
  ris_elements: 8 # Nr
  blocks: 5 # I
  slots: 10 # P
  symbols: 100 # T
  references: 1 # R
modulation: 16psk

direct_db: null # a direct link, this far above the reflected path; or file
doppler: 0 # f_D times the frame's length
hardware:
  cfo: 0 # the largest frequency offset, in cycles per frame
  ris_states: null # 1bit, 2bit, 3bit, a list, or a table in a file
  ris_error_deg: 0 # fixed errors in the entries of Theta
  ris_error_db: 0
  phase_noise_deg: 0 # a new error in each element and slot
  adc_bits: null
effects: {} # your own, as in +effects.mine._target_=mine.py:Mine

schedule: # a file with Theta, C, and S or ports, in place of the designed schedule
  path: null
  names: { Theta: null, C: null, S: null, ports: null }
  axes: null
  port_base: null
  direct_link: auto # whether receivers allow for one; auto follows direct_db
covariance: # a file with a port covariance R, or with channels to learn one from
  path: null
  names: { R: null, H: null, G: null }
  axes: null

seed: 0
site_seed: null # draws one H from this seed, which all frames share
device: auto
precision: single
output: null
