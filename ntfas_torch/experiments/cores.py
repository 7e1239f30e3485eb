"""How many processes a run may use."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import loky
import torch

_WORKER_BYTES = 600 * 2**20
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_cores(jobs: int = 1) -> int:
    """This run's share of the machine, where `jobs` run at once.

    loky knows the CPU affinity and a container's quota. PyTorch's number of threads counts physical
    cores and follows OMP_NUM_THREADS, which launchers and users set to give a job its share.
    """
    if multiprocessing.current_process().daemon:  # such a process may not have children
        return 1
    cpus = [count for name in ("CPUS_PER_TASK", "CPUS_ON_NODE") if (count := _slurm(name))]
    megabytes = _slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * min(cpus, default=loky.cpu_count())
    memory = [*(2**20 * limit for limit in megabytes if limit), *_cgroup_memory_limits()]
    # The main process needs as much memory as a worker.
    by_memory = (limit // jobs // _WORKER_BYTES - 1 for limit in memory)
    return max(min(loky.cpu_count() // jobs, torch.get_num_threads(), *cpus, *by_memory), 1)


def _slurm(name: str) -> int:
    """One of Slurm's limits, or 0 if there is none."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _cgroup_memory_limits() -> Iterator[int]:
    """The limits in bytes of this process's control group and its parents, in cgroup v2 and v1."""
    own = {"": "/", "memory": "/"}  # by controller; that of v2 has no name
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        path = PurePosixPath(own[controller].lstrip("/"))
        for level in path, *path.parents:
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield int((_CGROUP_ROOT / controller / level / name).read_text())
