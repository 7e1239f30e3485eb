"""Users' own channels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays, Stored, list_sizes
from ntfas_torch.io.axes import read_axes
from ntfas_torch.io.axes_option import spell_axes
from ntfas_torch.io.covariance import read_covariance
from ntfas_torch.io.extras import Extra, read_extra
from ntfas_torch.io.guessing.channels import DIRECT, LINKS, RIS_TO_BS, USER_TO_RIS, fixes, rivals
from ntfas_torch.io.guessing.suggestions import Options, Reader
from ntfas_torch.io.reader import ArrayFile, open_arrays
from ntfas_torch.io.sources import Paths

__all__ = ["RIS_TO_BS", "USER_TO_RIS", "ChannelSet", "read_channels", "read_covariance"]

_MOST_LISTED = 10


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """L realisations of the channels, as complex128 in the file's own units."""

    ris_to_bs: np.ndarray  # H, (L, N, Nr)
    user_to_ris: np.ndarray  # G, (L, Nr, K)
    reading: str  # what was found and how it was read, for printing
    direct: np.ndarray | None = None  # D, (L, N, K)
    direct_fault: str = ""  # why the file's D is not used, if it has one
    warnings: tuple[str, ...] = ()  # of other readings that fit too, and of users with no path


def read_channels(
    path: Paths,
    *,
    names: Mapping[str, str] | None = None,
    axes: str | None = None,
    prefix: str = "channel.",
    expected: Mapping[str, int] | None = None,
    complete: Callable[[ChannelSet], Options] = lambda _: {},
) -> ChannelSet:
    """Read H (N, Nr), G (Nr, K) and any D (N, K), each with optional axes of realisations.

    A single H serves every G, and the reverse.

    Args:
        path: a file, or a list of files that together hold the arrays.
        names: from "H", "G" and "D" to the file's own names.
        axes: "first", "last", or the stored orders, such as "NrNF+KNrF".
        prefix: what messages put before those two options.
        expected: any of K, N and Nr that the user has given. They only rank suggestions.
        complete: the further options that a suggested reading needs in order to run.
    """
    with open_arrays(path, ("H", "G", "D"), names, prefix=prefix) as file:
        reader = Reader(
            file,
            {f"{prefix}axes": axes},
            _read,
            lambda file, *_: fixes(file, axes, expected or {}),
            _describe,
            complete,
        )
        channels, arrays = reader.result()
        if others := rivals(arrays, axes, expected or {}):
            own = spell_axes(layout.long_axes for layout in arrays.reading.layouts.values())
            doubt = (
                f"{file.path} is read as {_describe(channels, arrays)}, but it can be read in "
                f"another way. If this reading is right, add {prefix}axes={own} to end this "
                "warning. If it is not, use one of the lines below."
            )
            if (warning := reader.offer(doubt, others)) != doubt:
                return replace(channels, warnings=(warning, *channels.warnings))
    return channels


def read_direct(arrays: Arrays, **sizes: int) -> Extra:
    """D. A square one is in downlink order, (K, N), if both H and G are."""
    links = [arrays.reading.layouts.get(role.letter) for role in LINKS]
    downlink = all(link and link.is_transposed for link in links)
    return read_extra(arrays, DIRECT, transposed=downlink, **sizes)


def _read(file: ArrayFile, options: Options) -> tuple[ChannelSet, Arrays]:
    stored = [
        Stored(RIS_TO_BS, file.require("H", main=True)),
        Stored(USER_TO_RIS, file.require("G")),
    ]
    arrays = read_axes(file, stored, options[f"{file.prefix}axes"], (*LINKS, DIRECT))
    channels = {letter: arrays.load(letter) for letter in ("H", "G")}
    for letter, channel in channels.items():
        what = f"{arrays.variables[letter].name} in {arrays.variables[letter].path}"
        _refuse(~np.isfinite(channel).all(axis=(1, 2)), f"{what} holds NaN or Inf")
        _refuse(~channel.any(axis=(1, 2)), f"{what} is all zero")
    direct = read_direct(arrays)
    fault = direct.note if direct.values is None else ""
    reading = arrays.describe(direct.note)
    read = ChannelSet(channels["H"], channels["G"], reading, direct.values, fault)
    return replace(read, warnings=_blocked_users(read, arrays.variables["G"].name)), arrays


def _describe(channels: ChannelSet, arrays: Arrays) -> str:
    """As in "K=4, N=8, Nr=6 in 5 realisations, with h_bs between surface and base station"."""
    count, link, sizes = len(channels.ris_to_bs), arrays.variables["H"], arrays.sizes
    kind = "" if channels.ris_to_bs.imag.any() or channels.user_to_ris.imag.any() else "real "
    ends = {"H": "N", "G": "K"}
    square = [arrays.variables[x].name for x, end in ends.items() if sizes[end] == sizes["Nr"] > 1]
    return (
        f"{list_sizes({size: sizes[size] for size in ('K', 'N', 'Nr')})} in {count} {kind}"
        f"realisation{'s' * (count > 1)}, with {link.name} between surface and base station"
    ) + "".join(f"; {name} is square and might be transposed" for name in square)


def _blocked_users(channels: ChannelSet, name: str) -> tuple[str, ...]:
    """A warning that names each user whose column of G is zero."""
    is_blocked = np.count_nonzero(channels.user_to_ris, axis=1) == 0  # (L, K)
    users = [
        f"user {user + 1} in {count} of {len(is_blocked)} realisations"
        for user, count in enumerate(is_blocked.sum(axis=0))
        if count
    ]
    message = (
        f"A user has no path to the surface: {name} is zero for {', '.join(users)} (users are "
        "counted from 1). Without a direct link, no receiver can detect such a user. Its bits are "
        "guesses, which dominate the error rates. per_user=true shows each user's own result. To "
        f"leave the user out, remove it from {name}."
    )
    return (message,) if users else ()


def _refuse(is_bad: np.ndarray | np.bool_, complaint: str) -> None:
    indices = np.flatnonzero(is_bad)
    if indices.size:
        listed = ", ".join(map(str, indices[:_MOST_LISTED]))
        more = ", ..." if indices.size > _MOST_LISTED else ""
        raise InputError(
            f"{complaint} in {indices.size} of {is_bad.size} realisations: {listed}{more} "
            "(counted from 0; add 1 in MATLAB). Remove them from both H and G."
        )
