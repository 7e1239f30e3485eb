"""Trained receivers on disk.

A checkpoint is a `torch.save` archive whose entry "ntfas" holds only tensors and primitives: the
format version, the receiver's kind, options and weights, its schedule, and the sizes that it was
trained for. Lightning's own entries stand beside it. Nothing in it is ever run or imported.
"""

import io
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import atomic_write, expand_home
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import LARGEST_ARRAY, System
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.refined import RefinedReceiver

FORMAT_VERSION = 1
ENTRY = "ntfas"
KINDS: dict[str, type[BALSReceiver]] = {"bals": BALSReceiver, "refined": RefinedReceiver}
_LARGEST_FILE = 2**32
_SHIPPED = Path(__file__).parents[1] / "weights"


@dataclass(frozen=True)
class Trained:
    """What a checkpoint says of its receiver."""

    path: Path
    kind: str
    options: dict[str, Any]
    weights: dict[str, torch.Tensor]
    schedule: Schedule
    system: System
    learned_schedule: bool
    channel_file: dict[str, Any] | None  # its digest, and the realisations used in training

    def receiver(self, schedule: Schedule | None = None, **options: Any) -> BALSReceiver:
        """The receiver, on its own schedule or on another with as many users.

        With fewer `layers` it is the first ones, and with more it goes on classically.
        """
        if schedule is not None and schedule.users != self.system.users:
            raise InputError(
                f"{self.path} was trained for {self.system.users} users, and this system has "
                f"{schedule.users}. Train one for it: ntfas-train system.users={schedule.users}."
            )
        receiver = KINDS[self.kind](schedule or self.schedule, **{**self.options, **options})
        weights = dict(self.weights)
        if "layers" in options:
            for name, neutral in receiver.state_dict().items():
                kept = weights.get(name, neutral)[: len(neutral)]
                weights[name] = torch.cat([kept, neutral[len(kept) :]])
        receiver.load_state_dict(weights, strict="layers" not in options)
        return receiver


def load_receiver(path: Path | str, schedule: Schedule | None = None) -> BALSReceiver:
    """The trained receiver in a checkpoint of `ntfas-train`, on the CPU.

    It runs on the schedule that it was trained with, `receiver.schedule`, unless another is given.
    A file that is damaged, foreign or made for other users raises `ValueError`.
    """
    return read_trained(path).receiver(schedule)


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
    receiver: BALSReceiver,
    schedule: Schedule,
    system: System,
    learned_schedule: bool = False,
    channel_file: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The checkpoint's entry for `receiver` on `schedule`."""
    covariance = schedule.port_covariance
    return {
        "format_version": FORMAT_VERSION,
        "kind": next(kind for kind, made in KINDS.items() if type(receiver) is made),
        "options": receiver.options(),
        "weights": {name: value.cpu().clone() for name, value in receiver.state_dict().items()},
        "schedule": {
            "selection": torch.tensor(schedule.selection_values),
            "phases": torch.tensor(schedule.phase_values),
            "codes": torch.tensor(schedule.code_values),
            "num_ports": schedule.num_ports,
            "port_covariance": None if covariance is None else torch.tensor(covariance),
        },
        "system": asdict(system),
        "learned_schedule": learned_schedule,
        "channel_file": channel_file,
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


def read_trained(path: Path | str) -> Trained:
    """The receiver's entry of a checkpoint, checked by building it once."""
    entry = read_checkpoint(path)[ENTRY]
    try:
        arrays = [value for value in entry["schedule"].values() if torch.is_tensor(value)]
        if any(array.numel() > LARGEST_ARRAY for array in arrays):
            raise ValueError("its schedule is too large")
        trained = Trained(
            expand_home(path),
            entry["kind"],
            entry["options"],
            entry["weights"],
            Schedule(**entry["schedule"]),
            System(**entry["system"]),
            entry["learned_schedule"],
            entry["channel_file"],
        )
        if not all(weight.isfinite().all() for weight in trained.receiver().parameters()):
            raise ValueError("its weights are not finite")
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} holds no usable receiver ({cause}). Train it again.") from error
    return trained
