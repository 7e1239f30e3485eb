# The receivers that can be named. Any other key of an entry is an argument of its _target_.
catalog:
  bals:
    _target_: ntfas_torch.BALSReceiver
    label: BALS
    tolerance: 1e-2
    max_iterations: 1000
    restarts: 4 # of a frame that stalls; the paper has none
  fast:
    _target_: ntfas_torch.BALSReceiver
    label: BALS, closed-form start
    init: algebraic
    tolerance: 1e-2
    max_iterations: 1000
  refined:
    _target_: ntfas_torch.options.catalog.refined
    label: Refined
    rounds: 3
  tracking:
    _target_: ntfas_torch.options.catalog.tracking
    label: Tracking
    max_cfo: 1.0 # limits, in the units of hardware.cfo and doppler
    max_doppler: 0.2
  turbo:
    _target_: ntfas_torch.options.catalog.turbo
    label: Turbo
    base: auto # refined, or tracking where doppler or hardware.cfo is on
    max_cfo: ${catalog.tracking.max_cfo}
    max_doppler: ${catalog.tracking.max_doppler}
    passes: 3
    turns: 12
  pilots:
    _target_: ntfas_torch.PilotReceiver
    label: Pilot-aided
    frame_references: null # its own R, in place of system.references
    shortest_frame: null # true sends only the pilots that the channel needs, and no data
  unrolled:
    _target_: ntfas_torch.options.catalog.unrolled
    label: Unrolled
    checkpoint: ${checkpoint}
    init: algebraic # or free: which shipped weights, if there is no checkpoint; or file.py:Class
    damping: null # file.py:Class, as it was given to model.damping in training
    prior: null
    stage2: null
    layers: ${depth}
  unrolled_untrained:
    _target_: ntfas_torch.options.catalog.unrolled
    label: Unrolled, untrained
    checkpoint: ${checkpoint}
    init: ${catalog.unrolled.init}
    damping: ${catalog.unrolled.damping}
    prior: ${catalog.unrolled.prior}
    stage2: ${catalog.unrolled.stage2}
    layers: ${depth}
    trained: false
  site:
    _target_: ntfas_torch.options.surveyed.site
    label: Site
    checkpoint: ${checkpoint} # of ntfas-train model.receiver=site
    priors: all # or sparse, which ignores the surveyed users, or white, which uses H alone
    trained: true
  tals_npf:
    _target_: ntfas_torch.options.catalog.trilinear
    label: TALS, NPF protocol
    protocol: npf
  tals_pf:
    _target_: ntfas_torch.options.catalog.trilinear
    label: TALS, PF protocol
    protocol: pf
  data_aided:
    _target_: ntfas_torch.experiments.methods.DataAided
    label: Data-aided
  perfect_csi:
    _target_: ntfas_torch.experiments.methods.PerfectCSI
    label: Perfect CSI
  random_design:
    _target_: ntfas_torch.experiments.methods.RandomDesign
    label: Random ports and phases
  crb:
    _target_: ntfas_torch.experiments.methods.Bound
    label: CRB, unknown symbols
  crb_known_symbols:
    _target_: ntfas_torch.experiments.methods.Bound
    label: CRB, known symbols
    known_symbols: true

checkpoint: null # trained weights: a file, the folder of a run or a multirun, or a pattern
depth: null # layers for unrolled, in place of those it was trained with
