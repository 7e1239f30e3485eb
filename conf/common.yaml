# How Hydra behaves under every command.
defaults:
  - _self_
  - override hydra/job_logging: none

hydra:
  hydra_logging:
    root: { level: WARNING }
    loggers: { hydra: { level: INFO }, hydra_plugins: { level: INFO } }
  output_subdir: null # run.json records the config, and is never overwritten
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  callbacks:
    multirun_checks:
      _target_: ntfas_torch.cli.multirun.MultirunChecks
