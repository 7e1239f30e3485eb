"""What the header of a file says about one variable, and the limits on believing it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ntfas_torch.errors import InputError

FORMAT_VERSION = 1
VERSION_VARIABLE = "ntfas_format_version"

MAX_ELEMENTS = 2**29  # in one array: 8 GiB as complex doubles
MAX_VARIABLES = 100_000  # in one file, with the fields of its structs
MAX_STRUCT_DEPTH = 4
# Deflate shrinks data at most 1032-fold, so a file that declares more per byte does not hold it.
MAX_ELEMENTS_PER_BYTE = 1100
# Sparse matrices rightly declare more than that, so arrays up to this size are always believed.
ALWAYS_BELIEVED_ELEMENTS = 2**22


@dataclass(frozen=True)
class Variable:
    """A variable that has been listed, but not loaded."""

    name: str  # "Y", or "data.Y" for the field of a struct
    kind: str = "array"  # for messages: "cell array", "text", ...
    shape: tuple[int, ...] = ()
    load: Callable[[], np.ndarray] | None = None  # None unless it is an array of numbers

    @property
    def struct(self) -> str:
        """The struct that holds it, or "" at the top of the file."""
        return self.name.rpartition(".")[0]

    def __str__(self) -> str:
        name = self.name if self.name.isprintable() else ascii(self.name)
        return f"{name} {self.shape}" if self.load else f"{name} ({self.kind})"


def check_size(what: str, shape: tuple[int, ...]) -> None:
    """Refuse an array above the limit, before its memory is taken."""
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(
            f"{what} has the shape {shape}, above the limit of {MAX_ELEMENTS:,} elements in one "
            "array. Split the data into several files."
        )


def complex_type(values: np.ndarray) -> type[np.complexfloating]:
    """complex64 for single precision in either byte order, else complex128."""
    return np.complex64 if values.dtype.char in "fF" else np.complex128


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Make one complex array, in single precision only if the parts are."""
    # Not real + 1j * imaginary, which turns an infinite part into NaN.
    joined = real.astype(complex_type(real))
    joined.imag = imaginary
    return joined


def densify(
    shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray, column_starts: np.ndarray
) -> np.ndarray:
    """Expand one of MATLAB's compressed sparse column matrices."""
    # Not scipy.sparse, whose compiled code trusts the indices of a damaged file.
    counts: np.ndarray = np.diff(column_starts.astype(np.int64))
    if counts.size != shape[1] or (counts < 0).any() or counts.sum() > values.size:
        raise ValueError("a sparse matrix has inconsistent indices")
    columns = np.repeat(np.arange(shape[1]), counts)
    dense = np.zeros(shape, values.dtype)
    dense[rows[: columns.size].astype(np.uint64), columns] = values[: columns.size]
    return dense
