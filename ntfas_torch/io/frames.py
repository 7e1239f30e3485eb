"""Users' recorded frames."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays, Reading, Stored
from ntfas_torch.io.axes import AmbiguousAxesError, read_axes
from ntfas_torch.io.channels import read_direct
from ntfas_torch.io.extras import Extra, read_extra
from ntfas_torch.io.guessing.channels import DIRECT, RIS_TO_BS, USER_TO_RIS
from ntfas_torch.io.guessing.frames import complex_rivals, fixes
from ntfas_torch.io.guessing.suggestions import Options, Reader
from ntfas_torch.io.layout import FrameAxis, Role
from ntfas_torch.io.reader import ArrayFile, open_arrays
from ntfas_torch.io.schedule import (
    CODES,
    PHASES,
    SCHEDULE_ROLES,
    describe_choice,
    find_schedule,
    load_schedule,
)
from ntfas_torch.io.selection import PortSelection
from ntfas_torch.io.sources import Paths

# Written by `write_frames`. With equal sizes, the shapes do not show where the frame axis is.
FRAMES_LAST_VARIABLE = "ntfas_frames_last"
# 1 if the frames hold a direct link. A variable called D is no proof, since it may be unrelated.
DIRECT_LINK_VARIABLE = "ntfas_direct_link"

_RECEIVED = Role("Y", ("IPMT",), frames="own")
_REFERENCE = Role("x1", ("KR", "K"), frames="shared")
_TRUTH = (RIS_TO_BS, USER_TO_RIS, Role("X", ("KT",), frames="shared"))
_BITS = Role("bits", ("KB",), frames="shared", is_complex=False)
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
    warnings: tuple[str, ...] = ()  # of other readings that fit too, with their `try:` lines


def read_frames(
    path: Paths,
    *,
    names: Mapping[str, str] | None = None,
    axes: str | None = None,
    port_base: int | None = None,
    num_ports: int | None = None,
) -> Recording:
    """Read Y (I, P, M, T), Theta, C, x1, S or ports, and any truth: H, G, X, D and bits.

    `path` may list several files. `names` maps these letters to the file's own names. `axes` gives
    stored orders, such as "MTIP" or "MTIPF+KF". `port_base` (0 or 1) and `num_ports` are needed
    only where port indices leave them open. NaN and Inf in Y and x1 pass through, for the receiver
    to flag those frames.
    """
    options = {"axes": axes, "port_base": port_base, "ports": num_ports}
    with open_arrays(path, [role.letter for role in _ROLES], names, prefix="") as file:
        guesses = partial(fixes, (_RECEIVED, PHASES, CODES, _REFERENCE), _ROLES)
        reader = Reader(file, options, _read, guesses, describe_choice)
        recording, arrays = reader.result()
        if rivals := complex_rivals(arrays, axes, _ROLES):
            real = [
                arrays.lines[letter].partition(";")[0]
                for letter, layout in arrays.reading.layouts.items()
                if layout.role in (_RECEIVED, _REFERENCE) and arrays.variables[letter].is_real
            ]
            doubt = (
                f"{file.path} is read as {describe_choice(recording, arrays)}, with real numbers"
                f"{' in ' * bool(real)}{' and '.join(real)}. If it holds their imaginary parts too:"
            )
            if (warning := reader.offer(doubt, rivals)) != doubt:
                return replace(recording, warnings=(warning,))
    return recording


def _read(file: ArrayFile, options: Options) -> tuple[Recording, Arrays]:
    file.require("Y", main=True)
    ports = PortSelection(file, options["port_base"], options["ports"], ports_option="ports")
    arrays = _read_frame_axes(file, ports, options["axes"])
    late = [role for role in _TRUTH if role.letter not in arrays]
    lines = {key: line for key, line in arrays.lines.items() if key not in {r.letter for r in late}}
    schedule = load_schedule(replace(arrays, lines=lines), ports)
    extras = {role.letter: read_extra(arrays, role, N=schedule.num_ports) for role in late}
    extras |= {"D": read_direct(arrays, N=schedule.num_ports), "bits": _read_bits(arrays)}
    received = arrays.load("Y", dtype=None)
    ris_to_bs, user_to_ris, symbols = (
        extras[role.letter].values if role in late else arrays.load(role.letter) for role in _TRUTH
    )
    notes = [extra.note for extra in extras.values() if extra.note]
    recording = Recording(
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
        reading="\n  ".join([schedule.reading, *notes]),
        direct=extras["D"].values,
        bits=extras["bits"].values,
        direct_link=file.marker(DIRECT_LINK_VARIABLE) == 1,
    )
    return recording, arrays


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
        variable, optional = (
            file.find(role.letter, beside_main=True),
            role.letter not in file.mapped,
        )
        # A cell array or a pair of parts is less likely to be the truth, and is read last.
        if variable and variable.is_plain and (optional or not role.may_have_parts(variable)):
            stored.append(Stored(role, variable, optional))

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
