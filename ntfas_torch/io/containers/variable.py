"""What a file's header says about one variable, and the limits on the size that it may declare."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ntfas_torch.errors import InputError

FORMAT_VERSION = 1
VERSION_VARIABLE = "ntfas_format_version"

MAX_ELEMENTS = 2**29  # in one array: 8 GiB as complex doubles
MAX_VARIABLES = 100_000  # in one file, with the fields of its structs
MAX_STRUCT_DEPTH = 4
# Deflate shrinks data at most 1032-fold, so a file that declares more per byte does not hold it.
MAX_ELEMENTS_PER_BYTE = 1100
# Sparse matrices do declare more than that, so arrays up to this size are always accepted.
ALWAYS_BELIEVED_ELEMENTS = 2**22


@dataclass(frozen=True)
class Variable:
    """A variable that has been listed, but not loaded."""

    name: str  # "Y", or "data.Y" for the field of a struct
    kind: str = "array"  # for messages: "cell array", "text", "H_re + j H_im", ...
    shape: tuple[int, ...] = ()
    load: Callable[[], np.ndarray] | None = None  # None unless it is an array of numbers
    is_real: bool = False
    path: Path = Path()  # of its file
    parts: tuple[str, ...] = ()  # the names of the two variables that it joins, if it does

    @property
    def is_plain(self) -> bool:
        """Whether the file holds it as one array, not as cells, a list or two parts."""
        return self.kind == "array"

    @property
    def struct(self) -> str:
        """The struct that holds it, or "" at the top of the file."""
        return self.name.rpartition(".")[0]

    def __str__(self) -> str:
        name = self.name if self.name.isprintable() else ascii(self.name)
        if not self.load:
            return f"{name} ({self.kind})"
        return f"{name} {self.shape}" if self.is_plain else f"{name} {self.shape} [{self.kind}]"


def check_header(variable: Variable) -> None:
    """Refuse an array that is empty, or larger than the limit or than its file could hold."""
    what = f"{variable.name} in {variable.path}"
    check_size(what, variable.shape)
    if min(variable.shape, default=1) < 1:
        raise InputError(f"{what} is empty: its shape is {variable.shape}. Save it with data.")
    room = MAX_ELEMENTS_PER_BYTE * variable.path.stat().st_size
    if math.prod(variable.shape) > max(room, ALWAYS_BELIEVED_ELEMENTS):
        raise InputError(
            f"{what} declares the shape {variable.shape}, more than so small a file can hold. "
            "Save the file again, with full matrices in place of sparse ones."
        )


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


def shape_of_cells(cells: tuple[int, ...], each: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of a cell array follow those of its matrices, as with `cat(3, H{:})`."""
    return (*each, *(length for length in cells if length != 1))


def unequal_cells(name: str) -> InputError:
    return InputError(
        f"The cells of {name} are not all arrays of numbers of one size. Keep those that are, or "
        f"join them yourself, as in cat(3, {name}{{:}})."
    )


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
