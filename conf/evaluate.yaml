defaults:
  - common
  - scenario
  - catalog
  - _self_
  - experiment: null

# A receiver named here must apply to the system. One of the defaults that does not is left out.
receivers: null
default_receivers: [bals, fast, refined, unrolled, tals_npf, data_aided, perfect_csi, random_design]
joining_receivers: {} # each joins the default ones while one of its options is on

snr_db: [-10, -5, 0, 5, 10, 15, 20]
frames: 500 # per SNR point
target_errors: null # stop a point early, once every receiver has this many bit errors
design: auto # none, svd or ascent
phase_bits: null # of the designed RIS phases

code: none # or ldpc
code_rate: 0.5
calibration: null # a checkpoint of ntfas-train model.learn.calibration=true
per_user: false # also NMSE and BER of each user

workers: auto # processes
batch_size: auto
memory_mb: auto # the budget behind batch_size=auto
shard: 0
shards: 1

sweep: {} # options to vary within this run, as in +sweep.system.users=[4,8]
sweep_each: {} # likewise, but one at a time, with the others as they are set
plot_against: [snr_db]
figures:
  bounds: false # draw the upper bound of a point without errors
  bands: false # draw the 95% confidence intervals
export:
  frames: 0 # write the first frames of each SNR point, in the form that ntfas-decode reads
  format: mat # or npz

hydra:
  help:
    header: Compare receivers on the same simulated frames, and write results.csv and figures.
