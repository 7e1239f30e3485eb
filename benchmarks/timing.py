"""Timing that is fair on a noisy machine, and tables in Markdown."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from statistics import median

import torch
from threadpoolctl import threadpool_limits

from ntfas_torch.experiments.scoring import clock
from ntfas_torch.model.frames import Frames

FRAMES = 256
SNR_DB = 10
_SPIN_SECONDS = 0.15
"""After a job, idle BLAS threads spin for a while, and would take a core from the next."""


@contextmanager
def threads(count: int) -> Iterator[None]:
    """The same number of threads for PyTorch and for NumPy's BLAS."""
    torch.set_num_threads(count)
    with threadpool_limits(count):
        yield


def interleaved(
    jobs: Mapping[str, Callable[[int], object]], rounds: int, device: torch.device
) -> dict[str, float]:
    """The median seconds of `job(round)`. Jobs take turns, so a slow spell hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for index in (0, *range(rounds)):  # the first round warms up
        for name, job in jobs.items():
            if torch.get_num_threads() > 1:
                time.sleep(_SPIN_SECONDS)
            start = clock(device)
            job(index)
            seconds[name].append(clock(device) - start)
    return {name: median(times[1:]) for name, times in seconds.items()}


def floor_job(frames: Frames, mixing: torch.Tensor) -> Callable[[int], object]:
    """Y X^H and A^H Y, which no receiver can do without, as the fastest single calls."""
    samples, symbols = frames.received.flatten(1, 3), frames.symbols.conj_physical()
    adjoint = mixing.mT.contiguous().conj_physical()
    return lambda _: (torch.bmm(symbols, samples.mT), torch.bmm(adjoint, samples))


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in (header, *rows)]
    print(f"\n{title}\n", lines[0], "|---" * len(header) + "|", *lines[1:], sep="\n", flush=True)
