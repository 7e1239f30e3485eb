# hydra/launcher=slurm: one Slurm job for each job of a multirun. Needs the submitit extra.
defaults:
  - submitit_slurm

partition: null # the cluster's default
timeout_min: 240
cpus_per_task: 2
mem_gb: 4
gpus_per_node: null # 1 for a GPU
array_parallelism: 64
