"""Arrays out, as `.npz` or `.mat`."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import atomic_write, expand_home, make_folder
from ntfas_torch.io.variable import FORMAT_VERSION, VERSION_VARIABLE

_MAX_MAT_VARIABLE_BYTES = 2**31 - 2**10  # MATLAB's limit below v7.3, less room for the header


def check_output(path: Path | str) -> None:
    """Refuse, before any work is done, an output that exists or could not be written."""
    path = _prepared(path)
    try:
        path.lstat()
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from error
    raise InputError(f"{path} already exists. Remove it, or choose another output.")


def write_arrays(path: Path | str, arrays: Mapping[str, np.ndarray | str | float]) -> None:
    """Write `arrays` and the format version atomically, in the format that the suffix names.

    In a `.mat`, integers become doubles, vectors columns, arrays of strings cell arrays, and a
    name such as "system.users" becomes "system_users".
    """
    path = _prepared(path)
    contents = {name: np.asarray(value) for name, value in arrays.items()}
    contents[VERSION_VARIABLE] = np.asarray(FORMAT_VERSION)
    for name, value in contents.items():
        if value.dtype.kind not in "biufcU":
            raise InputError(f"Cannot write {name} to {path}: it must be numbers or text.")
    save = _save_mat if path.suffix.lower() == ".mat" else _save_npz
    with atomic_write(path) as stream:
        save(stream, contents)


def _prepared(path: Path | str) -> Path:
    path = expand_home(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"The suffix of {path} names no known format. End it in .npz or .mat.")
    make_folder(path.parent)
    return path


def _save_npz(stream: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    # Not numpy.savez, which takes arrays called "file" or "allow_pickle" for its own arguments.
    with zipfile.ZipFile(stream, "w") as archive:
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)


def _save_mat(stream: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    from scipy.io import savemat

    variables = {}
    for name, value in arrays.items():
        matlab_name = re.sub(r"\W", "_", name, flags=re.ASCII)
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", matlab_name) or matlab_name in variables:
            raise InputError(f"{name!r} cannot name a MATLAB variable. Write a .npz instead.")
        variables[matlab_name] = _for_matlab(value)
        if variables[matlab_name].nbytes > _MAX_MAT_VARIABLE_BYTES:
            raise InputError(
                f"{name} is above the 2 GiB that a .mat variable holds. "
                "Write a .npz, or fewer frames at a time."
            )
    savemat(stream, variables, oned_as="column")


def _for_matlab(value: np.ndarray) -> np.ndarray:
    # MATLAB's integers round and saturate: there, int64(3) / 1000 is 0. A seed that a double
    # would change keeps its type.
    if value.dtype.kind in "iu" and np.all(np.abs(value.astype(np.float64)) < 2**53):
        return value.astype(np.float64)
    if value.dtype.kind == "U" and value.ndim:
        return value.astype(object)  # a char matrix would pad the strings with spaces
    return value
