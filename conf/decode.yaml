defaults:
  - common
  - catalog
  - _self_
  - experiment: null

input: null # a .npz or .mat with Y, Theta, C, x1, and S or ports
output: null # a new .npz or .mat
receiver: fast
modulation: null # with one, bits are decided too
code: none # or ldpc
code_rate: 0.5
direct_link: auto # whether the frames hold one; auto follows the file
calibration: null # a checkpoint of ntfas-train model.learn.calibration=true

names: { 'Y': null, Theta: null, C: null, x1: null, S: null, ports: null, H: null, G: null, X: null, D: null, bits: null }
axes: null # the order of the stored axes, as in MTIP
port_base: null # whether ports counts from 0 or 1
ports: null # N, where the file leaves it open

# For ports that were not sounded: a Jakes aperture in wavelengths, or a file.
aperture: null
grid: null
covariance:
  path: null
  names: { R: null, H: null, G: null }
  axes: null

device: auto
precision: auto # that of the file, or single or double

hydra:
  run:
    dir: .
  help:
    header: |
      Run a receiver on recorded frames, and write the estimates.

      Examples:
        ntfas-decode input=frames.mat output=estimates.mat
        ntfas-decode input=frames.mat output=estimates.mat receiver=tracking modulation=16psk
        ntfas-decode input=frames.npz output=bits.npz receiver=turbo modulation=qpsk code=ldpc
