"""Users' recorded frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.axes import AmbiguousAxesError, Arrays, Reading, Stored, read_axes
from ntfas_torch.io.channels import DIRECT, RIS_TO_BS, USER_TO_RIS, read_direct
from ntfas_torch.io.extras import Extra, read_extra
from ntfas_torch.io.layout import FrameAxis, Role
from ntfas_torch.io.reader import ArrayFile, open_arrays
from ntfas_torch.io.schedule import SCHEDULE_ROLES, find_schedule, load_schedule
from ntfas_torch.io.selection import PortSelection

# Left by `write_frames`, since equal sizes can hide at which end the frame axis is.
FRAMES_LAST_VARIABLE = "ntfas_frames_last"
# 1 if the frames hold a direct link. A variable called D does not say so: it may be anything.
DIRECT_LINK_VARIABLE = "ntfas_direct_link"

_RECEIVED = Role("Y", ("IPMT",), frames="own")
_REFERENCE = Role("x1", ("KR", "K"), frames="shared")
_TRUTH = (RIS_TO_BS, USER_TO_RIS, Role("X", ("KT",), frames="shared"))
_BITS = Role("bits", ("KB",), frames="shared")
_ROLES = (_RECEIVED, *SCHEDULE_ROLES, _REFERENCE, *_TRUTH, DIRECT, _BITS)


@dataclass(frozen=True, eq=False)
class Recording:
    """F frames under one schedule. The arrays have a leading frame axis, also for one frame."""

    received: np.ndarray  # (F, I, P, M, T): complex64 if the file's is single, else complex128
    reference: np.ndarray  # (F, K, R), of the same type
    selection: np.ndarray  # (I, M) int64, counted from 0
    num_ports: int
    phases: np.ndarray  # (P, Nr) complex128, like all that follow
    codes: np.ndarray  # (I, K)
    ris_to_bs: np.ndarray | None = None  # the true H, (F, N, Nr)
    user_to_ris: np.ndarray | None = None  # the true G, (F, Nr, K)
    symbols: np.ndarray | None = None  # the true X, (F, K, T)
    frame_axis: FrameAxis | None = "first"  # where the file has it, if anywhere
    reading: str = ""  # what was found and how it was read, for printing
    direct: np.ndarray | None = None  # the true D, (F, N, K)
    bits: np.ndarray | None = None  # the true information bits, (F, K, B) uint8
    direct_link: bool = False  # whether the file says that its schedule has a direct link


def read_frames(
    path: Path | str,
    *,
    names: Mapping[str, str] | None = None,
    axes: str | None = None,
    port_base: int | None = None,
    num_ports: int | None = None,
) -> Recording:
    """Read Y (I, P, M, T), Theta, C, x1, S or ports, and any truth: H, G, X, D and bits.

    `names` maps these letters to the file's own names. `axes` gives stored orders, such as "MTIP"
    or "MTIPF+KF". `port_base` (0 or 1) and `num_ports` are needed only where port indices leave
    them open. NaN and Inf in Y and x1 pass through, for the receiver to flag those frames.
    """
    with open_arrays(path, [role.letter for role in _ROLES], names, prefix="") as file:
        file.require("Y", main=True)
        ports = PortSelection(file, port_base, num_ports, ports_option="ports")
        arrays = _read_frame_axes(file, ports, axes)
        schedule = load_schedule(arrays, ports)
        received = arrays.load("Y", dtype=None)
        ris_to_bs, user_to_ris, symbols = (
            arrays.load(role.letter) if role.letter in arrays else None for role in _TRUTH
        )
        direct, bits = read_direct(arrays, N=schedule.num_ports), _read_bits(arrays)
        return Recording(
            received=received,
            reference=arrays.load("x1", received.dtype),
            selection=schedule.selection,
            num_ports=schedule.num_ports,
            phases=schedule.phases,
            codes=schedule.codes,
            ris_to_bs=ris_to_bs,
            user_to_ris=user_to_ris,
            symbols=symbols,
            frame_axis=arrays.reading.layouts["Y"].frame_axis,
            reading="\n  ".join(filter(None, [schedule.reading, direct.note, bits.note])),
            direct=direct.values,
            bits=bits.values,
            direct_link=file.marker(DIRECT_LINK_VARIABLE) == 1,
        )


def _read_bits(arrays: Arrays) -> Extra:
    bits = read_extra(arrays, _BITS)
    if bits.values is None:
        return bits
    if np.isin(bits.values, (0, 1)).all():
        return Extra(bits.values.real.astype(np.uint8), bits.note)
    if name := arrays.file.mapped.get("bits"):
        raise InputError(f"{name} in {arrays.file.path} must hold only the bits 0 and 1.")
    return Extra(note="bits is not used. It holds other values than 0 and 1.")


def _read_frame_axes(file: ArrayFile, ports: PortSelection, axes: str | None) -> Arrays:
    stored = [
        Stored(_RECEIVED, file.require("Y")),
        *find_schedule(file, ports),
        Stored(_REFERENCE, file.require("x1")),
    ]
    for role in _TRUTH:
        # An H in another struct is as likely to be someone's estimate as the truth.
        if variable := file.find(role.letter, beside_main=True):
            stored.append(Stored(role, variable, optional=role.letter not in file.mapped))

    def possible(reading: Reading) -> bool:
        return reading.sizes["R"] <= reading.sizes["T"] and ports.allows(reading)

    try:
        return read_axes(file, stored, axes, _ROLES, possible)
    except AmbiguousAxesError:
        frames_last = file.marker(FRAMES_LAST_VARIABLE)
        if frames_last is None or axes:
            raise
        as_written = f"{'last' if frames_last else 'first'}+IPMT+MNI"
        return read_axes(file, stored, as_written, _ROLES, possible)
