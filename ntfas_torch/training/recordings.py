"""Recorded frames for training. They are kept on disk, and only one file is read at a time."""

import glob
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home, explained
from ntfas_torch.io.frames import Recording
from ntfas_torch.linalg import as_complex, khatri_rao
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.options.targets import digest
from ntfas_torch.receivers.held_schedule import schedule_differences
from ntfas_torch.training.examples import Examples

_TRUTH = {"cascade": "H and G", "symbols": "X", "direct": "D"}
_SUFFIXES = (".npz", ".mat", ".pt", ".pth")
_BYTES_AT_ONCE = 2**25

log = logging.getLogger(__name__)


def input_files(given: Any) -> list[Path]:
    """The files that `input` names: one, a list, a folder or a pattern."""
    if isinstance(given, list):
        files = [path for each in given for path in input_files(each)]
    elif (path := expand_home(str(given))).is_dir():
        files = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in _SUFFIXES)
    elif path.exists():
        files = [path]
    elif "," in (text := str(given)) or text[:1] + text[-1:] == "[]":  # a list, typed as text
        files = input_files([word.strip(" '\"") for word in text.strip("[]").split(",") if word])
    elif set(text) & set("*?["):
        files = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    else:
        files = [path]  # which the reader will say is missing
    if not files:
        raise InputError(f"input={given} names no file. Give a .npz or .mat with frames.")
    return files


class Recordings:
    """The usable frames of some files, copied in their order into the scratch file `store`.

    Attributes:
        schedule: which all files share.
        truth: the fields of `Examples` that all files know.
        digests: of the files.
        count: the number of usable frames.
        bad: the number of frames whose Y, x1 or truth is zero or not finite.
    """

    schedule: Schedule

    def __init__(
        self,
        files: Sequence[Path],
        read: Callable[[str], tuple[Recording, Schedule]],
        store: Path,
        dtype: torch.dtype,
        with_truth: bool = True,
    ) -> None:
        self.store, self.first, self._with_truth = store, files[0], with_truth
        self.number = torch.empty(0, dtype=dtype).numpy().dtype
        self.truth: list[str] = []
        self.digests: list[str] = []
        self.count = self.bad = 0
        for path in files:
            self._add(path, *read(str(path)))
        if self.bad:
            log.warning(
                f"{self.bad} of {self.count + self.bad} frames are left out, because their Y, x1 "
                "or truth is zero or not finite."
            )

    def take(self, indices: Sequence[int], device: torch.device) -> Examples:
        """The usable frames with these numbers."""
        frames = np.empty(len(indices), self._layout)
        # A memory map would be simpler, but its pages would count as the process's memory.
        with self.store.open("rb") as stream:
            for row, index in zip(
                frames.view(np.uint8).reshape(len(frames), -1), indices, strict=True
            ):
                stream.seek(index * self._layout.itemsize)
                stream.readinto(row.data)
        names = ("received", "reference", *self.truth)
        return Examples(**{n: torch.from_numpy(frames[n].copy()).to(device) for n in names})

    def _add(self, path: Path, recording: Recording, schedule: Schedule) -> None:
        if (content := digest(path)) in self.digests:
            log.warning(f"{path} is the same as an earlier file, and is left out.")
            return
        truth = _truth(recording, schedule) if self._with_truth else {}
        arrays = {"received": recording.received, "reference": recording.reference, **truth}
        if not self.digests:
            log.info(recording.reading)
            self.schedule, self.truth = schedule, list(truth)
            self._layout = np.dtype([(n, self.number, a.shape[1:]) for n, a in arrays.items()])
        for warning in recording.warnings:
            log.warning(warning)
        self._check_schedule(path, schedule)
        for name in sorted(truth.keys() ^ set(self.truth)):
            log.warning(f"Only some of the files hold {_TRUTH[name]}, so that truth is not used.")
        self.truth = [name for name in self.truth if name in truth]
        self.digests.append(content)

        failure = f"Cannot copy the frames to {self.store.parent}, which TMPDIR sets"
        with explained(failure), self.store.open("ab") as stream:
            at_once = max(_BYTES_AT_ONCE // self._layout.itemsize, 1)
            for start in range(0, len(recording.received), at_once):
                part = {name: each[start : start + at_once] for name, each in arrays.items()}
                stream.write(self._usable_frames(part).tobytes())

    def _usable_frames(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """Those frames of `arrays` that are usable, as records. All are counted."""
        frames = np.zeros(len(arrays["received"]), self._layout)
        usable = np.ones(len(frames), bool)
        for name in ("received", "reference", *self.truth):
            with np.errstate(over="ignore"):
                frames[name] = arrays[name]
            usable &= _usable(frames[name], may_be_zero=name == "direct")
        usable &= np.all(frames["reference"].any(2), axis=1)  # each user needs one
        self.count += int(usable.sum())
        self.bad += int((~usable).sum())
        return frames[usable]

    def _check_schedule(self, path: Path, schedule: Schedule) -> None:
        differences = schedule_differences(self.schedule, schedule)
        for letter, size in (("N", "num_ports"), ("T", "symbols"), ("R", "references")):
            differences += [letter] * (getattr(schedule, size) != getattr(self.schedule, size))
        if differences:
            raise InputError(
                f"{self.first} and {path} disagree on their schedule, in "
                f"{' and '.join(differences)}. Train on files that were all sent under one."
            )


def _truth(recording: Recording, schedule: Schedule) -> dict[str, np.ndarray]:
    h, g = recording.ris_to_bs, recording.user_to_ris
    cascade = None
    if h is not None and g is not None:
        cascade = khatri_rao(as_complex(g).mT, as_complex(h)).numpy()
    direct = recording.direct if schedule.direct_link else None
    known = zip(_TRUTH, (cascade, recording.symbols, direct), strict=True)
    # A variable that is NaN or zero in every frame is only a placeholder.
    return {name: each for name, each in known if each is not None and _usable(each).any()}


def _usable(values: np.ndarray, may_be_zero: bool = False) -> np.ndarray:
    axes = tuple(range(1, values.ndim))
    return np.isfinite(values).all(axes) & (may_be_zero | values.any(axes))


def held_out(count: int, share: float, most: float = math.inf) -> int:
    """How many of `count` are kept for validation: at least one, and never all."""
    return int(min(count - min(max(round(count * (1 - share)), 1), count - 1), most))
