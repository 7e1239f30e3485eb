"""How many frames go through the receivers at once, and where the batches end."""

from collections.abc import Iterable

import torch

from ntfas_torch.errors import InputError
from ntfas_torch.experiments.options import CaseOptions
from ntfas_torch.model.draws import BLOCK_FRAMES
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.results.progress import STOPPING_STRIDE

_LARGEST_BATCH = 2**31
"""Entries in one array of a batch."""
_ARRAYS_PER_FRAME = 8
"""The noise, two signals, Y, and a receiver's copies, each the size of the largest array."""
_CPU_BUDGET_MB = 320


def batch_size(
    options: CaseOptions, scenario: Scenario, workspaces: Iterable[int], jobs: int = 1
) -> int:
    """The frames in a batch.

    `workspaces` are the methods' largest arrays, and `jobs` is the number of runs that share the
    device.
    """
    system, entries = scenario.system, [scenario.system.largest_array, *workspaces]
    points = len(scenario.constellation.points)
    # Decisions and posteriors hold a real number for each point of each symbol.
    entries.append(points * system.users * system.symbols // 2)
    if scenario.effects:  # the channels of every slot
        slots = system.blocks * system.slots
        entries.append(slots * system.ris_elements * max(system.users, system.rf_chains))
    if options.batch_size is not None:
        if min(options.batch_size, len(options.frames)) * max(entries) > _LARGEST_BATCH:
            raise InputError(
                f"batch_size={options.batch_size} would need an array of over "
                f"{_LARGEST_BATCH:,} entries. Use batch_size=auto."
            )
        return options.batch_size
    budget = (options.memory_mb or _CPU_BUDGET_MB) * 2**20
    if options.memory_mb is None and scenario.device.type == "cuda":
        budget = _card_budget(scenario.device) // jobs
    size = min(budget // (_ARRAYS_PER_FRAME * max(entries) * scenario.dtype.itemsize), 2**16)
    # Whole blocks of random numbers, so that none is drawn twice.
    return size - size % BLOCK_FRAMES if size >= BLOCK_FRAMES else max(size, 1)


def batch_end(start: int, size: int, may_stop: bool) -> int:
    """Where the batch that begins at `start` ends.

    The boundaries are fixed, so that a resumed run has the same rounding errors as an unbroken one.
    If a point `may_stop` early, the first batches double in size, so that at most half of the
    computed frames are not needed.
    """
    end = start + size - start % size
    if may_stop and start < size:
        return min(end, STOPPING_STRIDE << (start // STOPPING_STRIDE).bit_length())
    return end


def _card_budget(device: torch.device) -> int:
    """A quarter of the GPU memory that other processes have left free."""
    try:
        return (torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)) // 4
    except (AssertionError, RuntimeError):  # not every driver or build can tell
        return torch.cuda.get_device_properties(device).total_memory // 4
