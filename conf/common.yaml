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
  help:
    template: |
      ${hydra.help.header}
      Give options as name=value, and add -m to sweep over values: -m system.users=4,8

      $APP_CONFIG_GROUPS
      $CONFIG
