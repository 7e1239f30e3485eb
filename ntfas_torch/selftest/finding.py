"""One measurement of the self-test, with its limit, and the helpers that all tests share."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
FRAMES, SNR_DB = 32, 10.0
ROUNDING = {"single": 1e-3, "double": 1e-8}
"""Relative. Single precision is far better than this, unless its products are cut to TF32."""


class Finding(NamedTuple):
    what: str
    size: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.size <= self.limit  # false for NaN, so a NaN fails

    def __str__(self) -> str:
        relation = "at most" if self.passed else "MUST BE at most"
        return f"{self.what}: {self.size:.2g} ({relation} {self.limit:g})"


Probe = Callable[[], Iterable[Finding]]


def on_host(values: Any) -> np.ndarray:
    """The values as a NumPy array in double precision, so that the device does not judge itself."""
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    return array.astype(np.promote_types(array.dtype, np.float64))


def deviation(found: Any, expected: Any) -> float:
    """The largest |found - expected| / |expected| among the frames, along the first axis."""
    found, expected = (on_host(each).reshape(len(each), -1) for each in (found, expected))
    return float(
        np.max(np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1))
    )


def decibels(ratio: Any) -> float:
    """The mean of the ratios, in dB."""
    return float(10 * np.log10(on_host(ratio).mean()))


@contextmanager
def silence() -> Iterator[None]:
    """Suppress all output and warnings."""
    quiet = warnings.catch_warnings(action="ignore")
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()), quiet:
        yield
