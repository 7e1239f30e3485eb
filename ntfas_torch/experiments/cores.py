"""How many processes a run may use."""

import multiprocessing
import os
from pathlib import Path

import loky
import torch

_WORKER_BYTES = 600 * 2**20


def usable_cores(jobs: int = 1) -> int:
    """This run's share of the machine, where `jobs` run at once.

    loky knows the CPU affinity and a container's quota. PyTorch's threads count physical cores,
    and follow OMP_NUM_THREADS, by which launchers and users hand a job its share.
    """
    if multiprocessing.current_process().daemon:  # which may have no children
        return 1
    limits = [loky.cpu_count() // jobs, torch.get_num_threads()]
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    if memory := _memory_limit():
        limits.append(memory // _WORKER_BYTES - 1)
    return max(min(limits), 1)


def _memory_limit() -> int | None:
    """Slurm's or the container's, in bytes."""
    if os.environ.get("SLURM_MEM_PER_NODE", "").isdigit():
        return int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # there is none, or it is "max"
        return None
