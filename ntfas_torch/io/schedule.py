"""Users' own schedules: the ports, phases and codes of a frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays, Stored, list_sizes
from ntfas_torch.io.axes import read_axes
from ntfas_torch.io.guessing.frames import fixes
from ntfas_torch.io.guessing.suggestions import Options, Reader
from ntfas_torch.io.layout import Role
from ntfas_torch.io.reader import ArrayFile, open_arrays
from ntfas_torch.io.selection import INDICES, MATRICES, PortSelection
from ntfas_torch.io.sources import Paths

PHASES = Role("Theta", ("PNr",))
CODES = Role("C", ("IK",))
SCHEDULE_ROLES = (PHASES, CODES, MATRICES, INDICES)


@dataclass(frozen=True, eq=False)
class StoredSchedule:
    """The arguments of a `Schedule`, as read from a file."""

    selection: np.ndarray  # (I, M) int64, counted from 0
    num_ports: int
    phases: np.ndarray  # (P, Nr) complex128
    codes: np.ndarray  # (I, K) complex128
    reading: str  # what was found and how it was read, for printing


def read_schedule(
    path: Paths,
    *,
    names: Mapping[str, str] | None = None,
    axes: str | None = None,
    port_base: int | None = None,
    num_ports: int | None = None,
) -> StoredSchedule:
    """Read Theta (P, Nr), C (I, K), and S or ports (I, M). The options are `read_frames`'s."""
    letters = [role.letter for role in SCHEDULE_ROLES]
    options = {"schedule.axes": axes, "schedule.port_base": port_base, "system.ports": num_ports}
    with open_arrays(path, letters, names, prefix="schedule.") as file:
        guesses = partial(fixes, (PHASES, CODES), SCHEDULE_ROLES)
        return Reader(file, options, _read, guesses, describe_choice).result()[0]


def _read(file: ArrayFile, options: Options) -> tuple[StoredSchedule, Arrays]:
    file.require("Theta", main=True)
    ports = PortSelection(
        file, options["schedule.port_base"], options["system.ports"], ports_option="system.ports"
    )
    stored = find_schedule(file, ports)
    arrays = read_axes(file, stored, options["schedule.axes"], SCHEDULE_ROLES, ports.allows)
    return load_schedule(arrays, ports), arrays


def describe_choice(content: Any, arrays: Arrays) -> str:
    """The sizes of a schedule or of frames."""
    return list_sizes(arrays.sizes | {"N": content.num_ports})


def find_schedule(file: ArrayFile, ports: PortSelection) -> list[Stored]:
    """The variables that make up the schedule."""
    return [*(Stored(role, file.require(role.letter)) for role in (PHASES, CODES)), *ports.stored()]


def load_schedule(arrays: Arrays, ports: PortSelection) -> StoredSchedule:
    """Load and check the schedule, once its axes are decided."""
    selection, num_ports, notes = ports.resolve(arrays)
    phases, codes = arrays.load("Theta"), arrays.load("C")
    for letter, values in (("Theta", phases), ("C", codes)):
        if not np.isfinite(values).all():
            raise InputError(
                f"{arrays.variables[letter].name} in {arrays.file.path} holds NaN or Inf. "
                "Save the values that were applied."
            )
    if not phases.imag.any() and not np.isin(phases.real, (-1, 0, 1)).all():
        notes.append(
            "Theta is real, and is read as reflection coefficients. "
            "If it holds angles, save exp(1j*Theta) instead"
        )
    return StoredSchedule(selection, num_ports, phases, codes, arrays.describe(*notes, N=num_ports))
