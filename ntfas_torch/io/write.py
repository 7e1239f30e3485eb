"""Arrays, frames and estimates out, as `.npz` or `.mat`."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import atomic_write, expand_home, make_folder
from ntfas_torch.io.containers.variable import FORMAT_VERSION, VERSION_VARIABLE
from ntfas_torch.io.frames import DIRECT_LINK_VARIABLE, FRAMES_LAST_VARIABLE, Recording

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


def write_frames(path: Path | str, recording: Recording) -> None:
    """Export frames so that `read_frames` reads them back with no option.

    The ports are written as selection matrices S (M, N, I), which count from neither 0 nor 1:
    `S(:, :, i) * H` is the paper's product.
    """
    per_frame = {
        "Y": recording.received,
        "x1": recording.reference,
        "H": recording.ris_to_bs,
        "G": recording.user_to_ris,
        "X": recording.symbols,
        "D": recording.direct,
        "bits": recording.bits,
    }
    is_selected = recording.selection[:, :, None] == np.arange(recording.num_ports)  # (I, M, N)
    schedule = {
        "Theta": recording.phases,
        "C": recording.codes,
        "S": is_selected.transpose(1, 2, 0).astype(np.float64),
        FRAMES_LAST_VARIABLE: np.asarray(int(recording.frame_axis == "last")),
    }
    if recording.direct_link:
        schedule[DIRECT_LINK_VARIABLE] = np.asarray(1)
    write_arrays(path, _place_frame_axis(recording, per_frame) | schedule)


def write_estimates(
    path: Path | str,
    recording: Recording,
    symbols: np.ndarray,
    ris_to_bs: np.ndarray,
    user_to_ris: np.ndarray,
    cascade: np.ndarray,
    bits: np.ndarray | None = None,
    **per_frame: np.ndarray | None,
) -> None:
    """Write X_hat (K, T), H_hat (N, Nr), G_hat (Nr, K), cascade_hat (K*N, Nr), bits and extras.

    Every argument has a leading frame axis. In the file it stands where the recording's did.
    """
    estimates = {
        "X_hat": symbols,
        "H_hat": ris_to_bs,
        "G_hat": user_to_ris,
        "cascade_hat": cascade,
        "bits": bits,
    }
    write_arrays(path, _place_frame_axis(recording, estimates | per_frame))


def _place_frame_axis(
    recording: Recording, arrays: Mapping[str, np.ndarray | None]
) -> dict[str, np.ndarray]:
    frames = len(recording.received)
    placed = {name: np.asarray(value) for name, value in arrays.items() if value is not None}
    for name, value in placed.items():
        if value.shape[:1] != (frames,):
            raise InputError(
                f"{name} has the shape {value.shape}. Give it a leading axis of {frames} frames."
            )
        if recording.frame_axis == "last":
            placed[name] = np.moveaxis(value, 0, -1)
        elif recording.frame_axis is None and frames == 1:
            placed[name] = value[0]
    return placed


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
