"""Trained receivers on disk.

A checkpoint is a `torch.save` archive whose entry "ntfas" holds only tensors and primitives: the
format version, the receiver's kind, options and weights, its schedule, and the sizes that it was
trained for. Lightning's own entries stand beside it. Nothing in it is ever run or imported.

Version 2 adds the schedule's direct link, a calibration, and the kind "own" for a user's module.
"""

import io
import json
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ntfas_torch.aliases import moved_names
from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.io.atomic import atomic_write, expand_home
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import LARGEST_ARRAY, System
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds
from ntfas_torch.receivers.held_schedule import schedule_differences, schedule_of

FORMAT_VERSION = 2
ENTRY = "ntfas"
OWN = "own"
"""The kind of any other module. Only its user can say how it is built."""
_LARGEST_FILE = 2**32
_SHIPPED = Path(__file__).parents[1] / "weights"


@dataclass(frozen=True)
class Checkpoint:
    """What a checkpoint says of its receiver.

    Attributes:
        schedule: the one that frames are sent under, with the nominal Theta.
        channel_file: its digest, and the realisations used in training.
        calibrated: `schedule` with the Theta that was learned, if one was.
        surface: the options that drew the surface, if it was calibrated on simulated frames.
    """

    path: Path
    kind: str
    options: dict[str, Any]
    weights: dict[str, Tensor]
    schedule: Schedule
    system: System
    learned_schedule: bool
    channel_file: dict[str, Any] | None
    calibrated: Schedule | None = None
    surface: dict[str, Any] | None = None

    def receiver(self, schedule: Schedule | None = None, **options: Any) -> Any:
        """The receiver, on its own schedule or another. `options` replace the stored ones."""
        if self.kind == OWN:
            raise InputError(
                f"{self.path} holds the weights of a module of your own, and no code. Name its "
                "class: +catalog.mine._target_=FILE.py:Class +catalog.mine.checkpoint=FILE with "
                "the receiver mine, or load_receiver(path, into=Class) in Python."
            )
        return checkpoint_kinds()[self.kind].restore(self, self._checked(schedule), **options)

    def load_into(self, module: Any, options: Mapping[str, Any] | None = None) -> nn.Module:
        """Give the weights to a module that its user has built, with `options` as its arguments."""
        name = type(module).__name__
        if not isinstance(module, nn.Module):
            raise InputError(f"{name} is no torch.nn.Module, and cannot take {self.path}.")
        self._checked(schedule_of(module))
        try:
            module.load_state_dict(self.weights)
        except RuntimeError as error:
            cause = " ".join(str(error).partition("\n")[2].split())[:300]
            raise InputError(
                f"The weights in {self.path} do not fit {name}. Build the class that was trained, "
                f"with the same arguments and sizes. {cause}"
            ) from None
        if options is not None and self.kind == OWN and plain_values(options) != self.options:
            warnings.warn(
                f"{self.path} was trained with the arguments {self.options}, and {name} is built "
                f"with {plain_values(options)}.",
                AccuracyWarning,
                stacklevel=2,
            )
        return module

    def _checked(self, schedule: Schedule | None) -> Schedule:
        if schedule is None:
            return self.calibrated or self.schedule
        kind = checkpoint_kinds().get(self.kind)
        if schedule.users != self.system.users and not (kind and kind.any_users):
            raise InputError(
                f"{self.path} was trained for {self.system.users} users, and this system has "
                f"{schedule.users}. Train one for it: ntfas-train system.users={schedule.users}."
            )
        if self.calibrated and not schedule_differences(self.schedule, schedule):
            warnings.warn(
                f"{self.path} also holds a calibration, which is not in use. To apply it, add "
                f"calibration={self.path}, or take the schedule from load_calibration in Python.",
                AccuracyWarning,
                stacklevel=3,
            )
        return schedule


def load_receiver(
    path: Path | str,
    schedule: Schedule | None = None,
    *,
    into: nn.Module | Callable[[Schedule], nn.Module] | None = None,
) -> Any:
    """The trained receiver in a checkpoint, on the CPU.

    It runs on `receiver.schedule`: the one that it was trained with, calibrated if that was
    learned, unless another is given. A checkpoint holds no code, so a module of your own needs
    `into`: the module, or a class or function that builds it from the schedule.

    A file that is damaged, foreign or made for other users raises `ValueError`.
    """
    trained = read_trained(path)
    if into is None:
        return trained.receiver(schedule)
    if not isinstance(into, nn.Module):
        into = into(schedule or trained.calibrated or trained.schedule)
    return trained.load_into(into).eval()


def save_receiver(receiver: nn.Module, path: Path | str, *, overwrite: bool = False) -> None:
    """Write a checkpoint of a receiver, or of a module that holds one or has a `schedule`."""
    schedule = schedule_of(receiver) if isinstance(receiver, nn.Module) else None
    if schedule is None:
        raise InputError(
            "save_receiver takes a receiver, or a torch.nn.Module that holds one or keeps its "
            f"Schedule as .schedule, and then the path. It was given {type(receiver).__name__}."
        )
    save_entry(path, describe_receiver(receiver, schedule, schedule.system()), overwrite)


def save_entry(path: Path | str, entry: dict[str, Any], overwrite: bool) -> None:
    """Write a checkpoint that holds the receiver's entry alone."""
    if expand_home(path).exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    write_checkpoint(expand_home(path), {ENTRY: entry})


def shipped_checkpoint(users: int, init: str) -> Path:
    """The weights that come with the package."""
    path = _SHIPPED / f"{init}_k{users}.ckpt"
    if not path.exists():
        raise InputError(
            f"Trained weights come for 4 and 8 users, not {users}. Run ntfas-train "
            f"system.users={users}, and give its best.ckpt as checkpoint=FILE."
        )
    return path


def describe_receiver(
    receiver: Any,
    schedule: Schedule,
    system: System,
    learned_schedule: bool = False,
    channel_file: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The checkpoint's entry for `receiver` on `schedule`."""
    kinds = checkpoint_kinds().values()
    kind = next((kind for kind in kinds if type(receiver) is kind.receiver), None)
    covariance, weights = schedule.port_covariance, receiver.state_dict()
    if not all(map(torch.is_tensor, weights.values())):
        raise InputError(f"The state_dict of {type(receiver).__name__} must hold tensors only.")
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind.name if kind else OWN,
        "options": kind.options(receiver) if kind else {},
        "weights": {name: value.cpu().clone() for name, value in weights.items()},
        "schedule": {
            "selection": torch.tensor(schedule.selection_values),
            # The tensors, since the NumPy copies do not follow a schedule that is being trained.
            "phases": schedule.phases.detach().to("cpu", torch.complex128, copy=True),
            "codes": schedule.codes.detach().to("cpu", torch.complex128, copy=True),
            "num_ports": schedule.num_ports,
            "port_covariance": None if covariance is None else torch.tensor(covariance),
            "direct_link": schedule.direct_link,
        },
        "system": asdict(system),
        "learned_schedule": learned_schedule,
        "channel_file": channel_file,
        "calibration": None,  # or the learned "phases", and the simulated "surface"
    }


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    """Save atomically."""
    buffer = io.BytesIO()  # torch.save would turn a full disk into an obscure RuntimeError
    torch.save(content, buffer)
    with atomic_write(path) as stream:
        stream.write(buffer.getbuffer())


def read_checkpoint(path: Path | str) -> dict[str, Any]:
    """The whole content, once it is known to be intact, ours and not too new."""
    path = expand_home(path)
    if (path / "best.ckpt").is_file():
        raise InputError(f"{path} is a folder. Give the checkpoint in it: {path / 'best.ckpt'}")
    if not path.is_file():
        raise InputError(f"There is no checkpoint {path}. Give the best.ckpt of ntfas-train.")
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load ignores the checksums.
            size = sum(member.file_size for member in archive.infolist())
            if size > _LARGEST_FILE or archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:  # the unpickler raises whatever the bytes lead it to
        raise InputError(
            f"{path} is truncated, damaged or not a checkpoint. Copy it again, or give the "
            "best.ckpt of ntfas-train."
        ) from error
    entry = content.get(ENTRY) if isinstance(content, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format_version"), int):
        raise InputError(f"{path} was not written by ntfas-train. Give the best.ckpt of a run.")
    if entry["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ntfas-torch."
        )
    return content


def read_trained(path: Path | str) -> Checkpoint:
    """The receiver's entry of a checkpoint, checked by building it once."""
    entry = read_checkpoint(path)[ENTRY]
    try:
        calibration = entry.get("calibration") or {}
        arrays = filter(torch.is_tensor, [*entry["schedule"].values(), *calibration.values()])
        if any(array.numel() > LARGEST_ARRAY for array in arrays):
            raise ValueError("its schedule is too large")
        system = System(**entry["system"])
        sizes: dict[str, Any] = {"symbols": system.symbols, "references": system.references}
        schedule = Schedule(**entry["schedule"], **sizes)
        if calibration and calibration["phases"].shape != schedule.phases.shape:
            raise ValueError("its calibration does not fit its schedule")
        trained = Checkpoint(
            expand_home(path),
            entry["kind"],
            entry["options"],
            entry["weights"],
            schedule,
            system,
            entry["learned_schedule"],
            entry["channel_file"],
            schedule.replace(phases=calibration["phases"]) if calibration else None,
            calibration.get("surface"),
        )
        if trained.kind != OWN:
            trained.receiver()
        # A user's buffer may well be infinite, as a mask is.
        broken = Tensor.isnan if trained.kind == OWN else lambda weight: ~weight.isfinite()
        if any(broken(weight).any() for weight in trained.weights.values()):
            raise ValueError("its weights are not finite")
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} holds no usable receiver ({cause}). Train it again.") from error
    return trained


def plain_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a user's module as a checkpoint can hold them: any other object by type."""
    return json.loads(json.dumps(dict(options), default=lambda value: type(value).__name__))


def __getattr__(name: str) -> Any:
    if name == "KINDS":
        return {name: kind.receiver for name, kind in checkpoint_kinds().items()}
    return moved_names(__name__)(name)
