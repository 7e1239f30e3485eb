defaults:
  - common
  - scenario
  - catalog
  - _self_
  - experiment: null

# A receiver named here must apply to the system. One of the defaults that does not is left out.
receivers: null
default_receivers: [bals, fast, refined, unrolled, tals_npf, data_aided, perfect_csi, random_design]
joining_receivers: # each joins the default ones while one of its options is on
  tracking: [doppler, hardware.cfo]
  turbo: [code]

snr_db: [-10, -5, 0, 5, 10, 15, 20]
frames: 500 # per SNR point
target_errors: null # stop a point early, once every receiver has this many bit errors
design: auto # none, svd or ascent
phase_bits: null # of the designed RIS phases
detector: optimal # what the spectral efficiency assumes; or mmse or zf
outage_rate: null # in bit/s/Hz; adds the column outage
coherence: null # in channel uses; adds the column net_spectral_efficiency
switch_time: 0 # channel uses that each change of the ports costs
metrics: {} # your own, as in +metrics.evm._target_=my_file.py:evm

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
objective: null # the column that a search with Optuna optimises
plot_against: [snr_db]
figures:
  bounds: false # draw the upper bound of a point without errors
  bands: false # draw the 95% confidence intervals
export:
  frames: 0 # write the first frames of each SNR point, in the form that ntfas-decode reads
  format: mat # or npz

hydra:
  help:
    header: |
      Compare receivers on the same simulated frames, and write results.csv and figures.

      Examples:
        ntfas-evaluate "receivers=[bals,refined,crb]" "snr_db=[0:5:20]" frames=200
        ntfas-evaluate "+sweep.system.ris_elements=[16,32,64]" system.slots=auto snr_db=10
        ntfas-evaluate channel=file channel.path=site.mat output=outputs/site
