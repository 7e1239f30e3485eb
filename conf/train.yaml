defaults:
  - common
  - scenario
  - _self_
  - experiment: null

model:
  receiver: bals # or refined
  init: algebraic # or free
  layers: 4
  rounds: 3 # of refined
  learn:
    relaxation: true
    momentum: true
    ridge: true
    start: true
    temperature: true # of refined
    schedule: false # the codes and the RIS phases

loss: supervised # or self_supervised
snr_db: [-5, 20] # training frames are spread evenly from the lowest to the highest
steps: 300
batch_size: 64
learning_rate: 0.02
validation:
  every: 25 # steps
  frames: 256
  share: 0.2 # of a channel file's realisations, held out from its end
devices: 1 # processes or GPUs

hydra:
  help:
    header: Train an unrolled receiver, and write best.ckpt and last.ckpt into output.
