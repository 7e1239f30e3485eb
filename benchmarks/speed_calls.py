"""Calls of the receivers beside another checkout: python -m benchmarks.speed_calls CHECKOUT [WORD]

Each checkout has a process of its own, with one thread, and the two take turns on the same frames.
WORD keeps the rows whose name contains it. Operations are counted as PyTorch dispatches them.
"""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import ntfas_torch as ntfas

ROUNDS = 11
EFFECTS = {"direct_db": 0, "doppler": 0.1, "hardware": {"cfo": 0.5}}
JOBS: dict[str, tuple[str, int, dict[str, Any]]] = {  # the receiver, the batch and the frames
    **{f"`{name}`, one frame": (name, 1, {}) for name in ("fast", "refined")},
    **{f"`{name}`, batch": (name, 256, {}) for name in ("bals", "fast", "refined")},
    **{
        f"shipped `{init}_k{users}`, batch": (f"{init}_k{users}", 128, {"users": users})
        for init in ("algebraic", "free")
        for users in (4, 8)
    },
    "`tracking`, no effect": ("tracking", 128, {}),
    "`tracking`, `doppler=0.2`": ("tracking", 128, {"doppler": 0.2}),
    "`tracking`, three effects": ("tracking", 128, EFFECTS),
}
_SINGLE_FRAMES = 32


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


@cache
def _job(title: str) -> tuple[Callable[[], object], int, int]:
    """The work of one round, its number of frames, and the operations of one call."""
    name, batch, options = JOBS[title]
    options = dict(options)
    system = ntfas.System(users=options.pop("users", 4))
    frames = ntfas.simulate(system, max(batch, _SINGLE_FRAMES), 10, **options)
    makers = {
        "bals": ntfas.BALSReceiver,
        "fast": lambda schedule: ntfas.BALSReceiver(schedule, init="algebraic"),
        "refined": ntfas.RefinedReceiver,
        "tracking": ntfas.TrackingReceiver,
    }
    if name in makers:
        receiver = makers[name](frames.schedule)
    else:
        weights = Path(ntfas.__file__).parent / "weights" / f"{name}.ckpt"
        receiver = ntfas.load_receiver(weights).requires_grad_(False)
    calls = list(zip(frames.received.split(batch), frames.reference.split(batch), strict=True))
    receiver(*calls[0])
    with _Counter() as counter:
        receiver(*calls[0])
    return lambda: [receiver(*call) for call in calls], len(frames.received), counter.count


def _serve() -> None:
    """Answer each title on standard input with the ms per frame and the operations."""
    from ntfas_torch.allocator import keep_freed_memory

    keep_freed_memory()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for title in sys.stdin:
        work, frames, operations = _job(title.strip())
        start = time.perf_counter()
        work()
        print(1000 * (time.perf_counter() - start) / frames, operations, flush=True)


def _server(checkout: Path) -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(server: subprocess.Popen, title: str) -> list[float]:
    print(title, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def compare(other: Path, word: str = "") -> None:
    from benchmarks.timing import print_table

    rows = []
    with _server(Path(__file__).parents[1]) as here, _server(other) as there:
        for title in (title for title in JOBS if word in title):
            rounds = [(*_ask(here, title), *_ask(there, title)) for _ in range(ROUNDS)]
            ms, operations, other_ms, other_operations = map(median, zip(*rounds, strict=True))
            speed_up = median(each[2] / each[0] for each in rounds)
            times = f"{ms:.3f}", f"{other_ms:.3f}", f"{speed_up:.2f}"
            rows.append([title, *times, int(operations), int(other_operations)])
    header = ["", "ms/frame", "Other's", "Speed-up", "Operations", "Other's"]
    print_table(f"Beside {other}", header, rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        _serve()
    elif sys.argv[1:] and Path(sys.argv[1], "ntfas_torch").is_dir():
        compare(Path(sys.argv[1]).resolve(), *sys.argv[2:3])
    else:
        sys.exit(__doc__)
