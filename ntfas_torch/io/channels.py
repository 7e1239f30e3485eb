"""Users' own channels, and port covariances."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.axes import Arrays, Stored, read_axes
from ntfas_torch.io.extras import Extra, read_extra
from ntfas_torch.io.layout import Role
from ntfas_torch.io.reader import open_arrays

RIS_TO_BS = Role("H", ("NNr",), frames="shared")
USER_TO_RIS = Role("G", ("NrK",), frames="shared")
DIRECT = Role("D", ("NK",), frames="shared")

# Relative to the largest entry. Loose enough for a matrix printed with four decimals.
_COVARIANCE_TOLERANCE = 1e-3
_MOST_LISTED = 10


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """L realisations of both channels, as complex128 in the file's own units."""

    ris_to_bs: np.ndarray  # H, (L, N, Nr)
    user_to_ris: np.ndarray  # G, (L, Nr, K)
    reading: str  # what was found and how it was read, for printing
    direct: np.ndarray | None = None  # D, (L, N, K)
    direct_fault: str = ""  # why the file's D is not used, if it has one


def read_channels(
    path: Path | str,
    *,
    names: Mapping[str, str] | None = None,
    axes: str | None = None,
    prefix: str = "channel.",
) -> ChannelSet:
    """Read H (N, Nr) and G (Nr, K), each with an optional axis of realisations, first or last.

    A single H serves every G, and the reverse. `names` maps "H" and "G" to the file's own names.
    `axes` is "first", "last", or the stored orders, such as "NrNF+KNrF". Messages put `prefix`
    before those two options.
    """
    roles = (RIS_TO_BS, USER_TO_RIS, DIRECT)
    with open_arrays(path, ("H", "G", "D"), names, prefix=prefix) as file:
        stored = [
            Stored(RIS_TO_BS, file.require("H", main=True)),
            Stored(USER_TO_RIS, file.require("G")),
        ]
        arrays = read_axes(file, stored, axes, roles)
        channels = {letter: arrays.load(letter) for letter in ("H", "G")}
        direct = read_direct(arrays)
    for letter, channel in channels.items():
        what = f"{arrays.variables[letter].name} in {file.path}"
        _refuse(~np.isfinite(channel).all(axis=(1, 2)), f"{what} holds NaN or Inf")
        _refuse(~channel.any(axis=(1, 2)), f"{what} is all zero")
    reading = arrays.describe(*filter(None, [direct.note]), F=len(channels["H"]))
    fault = direct.note if direct.values is None else ""
    return ChannelSet(channels["H"], channels["G"], reading, direct.values, fault)


def read_direct(arrays: Arrays, **sizes: int) -> Extra:
    """D. A square one is in downlink order, (K, N), if both H and G are."""
    links = [arrays.reading.layouts.get(letter) for letter in ("H", "G")]
    downlink = all(link and link.is_transposed for link in links)
    return read_extra(arrays, DIRECT, transposed=downlink, **sizes)


def read_covariance(path: Path | str, *, name: str | None = None) -> np.ndarray | None:
    """Read an (N, N) port covariance as complex128, Hermitian and semidefinite up to rounding.

    The result is None if the file has no R, and no other `name` was asked for.
    """
    with open_arrays(path, ("R",), {"R": name} if name else {}, prefix="covariance.") as file:
        variable = file.find("R")
        if variable is None:
            return None
        what = f"{variable.name} in {file.path}"
        shape = tuple(length for length in variable.shape if length != 1) or (1, 1)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"{what} has the shape {variable.shape}. Save an (N, N) covariance.")
        covariance = file.load(variable).reshape(shape).astype(np.complex128)
    if not np.isfinite(covariance).all() or not covariance.any():
        raise InputError(f"{what} is all zero, or holds NaN or Inf. Save the covariance E[h h^H].")
    unit = covariance / np.abs(covariance).max()
    if np.abs(unit - unit.conj().T).max() > _COVARIANCE_TOLERANCE:
        raise InputError(f"{what} is not Hermitian. Save the covariance E[h h^H], not a factor.")
    eigenvalues = np.linalg.eigvalsh(unit)
    if eigenvalues[0] < -_COVARIANCE_TOLERANCE * eigenvalues[-1]:
        raise InputError(f"{what} has a negative eigenvalue. Save the covariance E[h h^H].")
    return np.ascontiguousarray(covariance / 2 + covariance.conj().T / 2)


def _refuse(is_bad: np.ndarray | np.bool_, complaint: str) -> None:
    indices = np.flatnonzero(is_bad)
    if indices.size:
        listed = ", ".join(map(str, indices[:_MOST_LISTED]))
        more = ", ..." if indices.size > _MOST_LISTED else ""
        raise InputError(
            f"{complaint} in {indices.size} of {is_bad.size} realisations: {listed}{more} "
            "(counted from 0; add 1 in MATLAB). Remove them from both H and G."
        )
