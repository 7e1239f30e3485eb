defaults:
  - common
  - scenario
  - _self_
  - experiment: null

model:
  receiver: bals # or refined, or site, or a name from the catalog below
  init: algebraic # or free, or your own Initializer as file.py:Class
  damping: null # your own Damping, in place of the learned relaxation and momentum
  prior: null # your own Prior, in place of the learned ridge
  layers: 4
  rounds: 3 # of refined
  ris_grid: null # of a site: [rows,columns]; by default the channel's, else as square as can be
  survey_frames: auto # of a site: all that the files hold, or 250 drawn ones
  sparse_steps: 8 # of a site's estimator
  learn: # auto is true, unless a calibration is learned
    relaxation: auto
    momentum: auto
    ridge: auto
    start: auto
    temperature: auto # of refined
    schedule: false # the codes and the RIS phases
    calibration: false # the surface's true Theta
catalog: {} # your own modules, as in +catalog.mine._target_=mine.py:Mine model.receiver=mine

# Recorded frames in place of drawn ones: a file, a list, a folder, or a pattern such as "day*.mat".
input: null
names: { 'Y': null, Theta: null, C: null, x1: null, S: null, ports: null, H: null, G: null, X: null, D: null }
axes: null # the order of the stored axes, as in MTIP
port_base: null # whether ports counts from 0 or 1
ports: null # N, where the file leaves it open
direct_link: auto # whether the frames hold one; auto follows the file
aperture: null # for ports that were not sounded, as is covariance.path
grid: null

loss: auto # supervised where the truth is known, else self_supervised
snr_db: [-5, 20] # drawn frames are spread evenly from the lowest to the highest
steps: 300
batch_size: 64
learning_rate: 0.02
validation:
  every: 25 # steps
  frames: 256 # with input, at most
  share: 0.2 # of the frames of input, or of a channel file's realisations, held out from the end
devices: 1 # processes or GPUs

hydra:
  help:
    header: |
      Train a receiver or calibrate a surface, and write best.ckpt and last.ckpt into output.

      Examples:
        ntfas-train system.users=6 output=outputs/k6
        ntfas-train input=frames.mat model.learn.calibration=true output=outputs/surface
        ntfas-train +catalog.mine._target_=mine.py:Mine model.receiver=mine channel=geometric
