"""Per-frame scores on disk: one `.npy` file of records for each case and SNR.

A file only grows. New records are written first, and the count in the header after them, so a run
that is killed at any moment leaves a file that `numpy.load` reads.
"""

import os
import struct
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import require_fields

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import atomic_write, explained, make_folder

_MAGIC = b"\x93NUMPY\x02\x00"


class ScoreFile:
    """The scores of one SNR point, in the order of the frames."""

    def __init__(self, folder: Path, case: int, point: int) -> None:
        self.path = folder / "scores" / f"case{case}_snr{point}.npy"

    def read(self) -> np.ndarray:
        """The records so far, mapped from the file rather than loaded."""
        if not self.path.exists():
            return np.empty(0)
        try:
            return np.load(self.path, mmap_mode="r", max_header_size=2**20)
        except (ValueError, EOFError, SyntaxError) as error:
            raise InputError(
                f"{self.path} is truncated or damaged. Copy it again, or delete it and repeat the "
                "run's command to compute it again."
            ) from error

    def append(self, scores: np.ndarray) -> None:
        stored = self.read()
        count, layout = len(stored), stored.dtype
        del stored  # Windows does not let a mapped file grow
        if count == 0:
            make_folder(self.path.parent)
            with atomic_write(self.path) as stream:
                stream.write(_header(scores.dtype, len(scores)) + scores.tobytes())
            return
        if not hold_same_scores(layout, scores.dtype):
            raise InputError(
                f"{self.path} holds other kinds of scores than this run computes, so the run "
                "cannot be continued. Use another output."
            )
        scores = require_fields(scores, layout)
        header = _header(layout, count + len(scores))
        with explained(f"Cannot write {self.path}"), self.path.open("r+b") as stream:
            for place, data in ((len(header) + count * layout.itemsize, scores.data), (0, header)):
                stream.seek(place)
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())


def hold_same_scores(first: np.dtype, second: np.dtype) -> bool:
    """Whether two types of record have the same fields. Releases differ in the fields' order."""
    if first.names is None or second.names is None:
        return first == second
    same_names = set(first.names) == set(second.names)
    return same_names and all(hold_same_scores(first[name], second[name]) for name in first.names)


def _header(layout: np.dtype, count: int) -> bytes:
    """The `.npy` header. Only the count changes, and it lies within the first disk sector."""
    text = f"{{'shape': ({count:12d},), 'fortran_order': False, 'descr': {layout.descr!a}}}"
    text += " " * (-(len(text) + len(_MAGIC) + 5) % 64) + "\n"
    return _MAGIC + struct.pack("<I", len(text)) + text.encode()
