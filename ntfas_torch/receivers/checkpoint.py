"""Saving and loading trained receivers.

A checkpoint is a `torch.save` archive. Its entry "ntfas" holds only tensors and plain values: the
format version, the receiver's kind, options and weights, its schedule, and the sizes that it was
trained for. Lightning's own entries stand beside it. Nothing that it names is ever run or imported.

Version 2 adds the schedule's direct link, a calibration, and the kind "own" for a user's module.
Version 3 adds the user's parts, a recipe for building the user's module, and the modulation.
"""

import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ntfas_torch import plugins
from ntfas_torch.errors import AccuracyWarning, InputError, Suggestion, with_suggestions
from ntfas_torch.io.atomic import atomic_write, expand_home
from ntfas_torch.io.torch_load import load_plain
from ntfas_torch.model.constellation import Constellation, stored_modulation
from ntfas_torch.model.schedule import Schedule, is_ntfas
from ntfas_torch.model.system import LARGEST_ARRAY, System
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds
from ntfas_torch.receivers.facts import protocol_of
from ntfas_torch.receivers.held_schedule import schedule_differences, schedule_of
from ntfas_torch.receivers.recipe import (
    ROLES,
    Recipe,
    build_part,
    is_noted,
    is_own_part,
    name_of,
    recipe_of,
)

FORMAT_VERSION = 3
ENTRY = "ntfas"
OWN = "own"
"""The kind of any other module. Only its user can say how it is built."""
_LARGEST_FILE = 2**32
_DOTTED = re.compile(r'"\w+(\.[\w<>]+)+"')
_SHIPPED = Path(__file__).parents[1] / "weights"


@dataclass(frozen=True)
class Checkpoint:
    """What a checkpoint says of its receiver.

    Attributes:
        schedule: the one that frames are sent under, with the nominal Theta.
        channel_file: its digest, and the realisations used in training.
        calibrated: `schedule` with the Theta that was learned, if one was.
        surface: the options that drew the surface, if it was calibrated on simulated frames.
        parts: the user's own, by their role: "init", "damping", "prior" or "stage2".
        source: how the user's class or function has built the receiver, if one did.
        modulation: the one that it was trained with, if that is known.
        has_own_protocol: whether its frames were sent under another protocol than NTFAS.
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
    parts: dict[str, Recipe] = field(default_factory=dict)
    source: Recipe | None = None
    modulation: Constellation | None = None
    has_own_protocol: bool = False

    @property
    def recipe(self) -> Recipe:
        """How to build a module of the user's that is to take these weights."""
        return self.source or Recipe(attributes={"layers": self.depth} if self.depth else {})

    @property
    def depth(self) -> int | None:
        """The number of layers that it was trained with."""
        layers = (self.options | (self.source.attributes if self.source else {})).get("layers")
        return layers if isinstance(layers, int) else None

    def receiver(self, schedule: Schedule | None = None, **options: Any) -> Any:
        """The receiver, on its own schedule or another. `options` replace the stored ones."""
        self._refuse_users_module()
        self._require_parts(options)
        return checkpoint_kinds()[self.kind].restore(self, self._checked(schedule), **options)

    def build_parts(
        self, given: Mapping[str, Any], prefix: str = "", **offered: Any
    ) -> dict[str, Any]:
        """The user's parts among `given`, by role, built with the arguments that they had.

        `prefix` precedes a role in the options of a command, as "catalog.unrolled." does.
        """
        self._refuse_users_module()
        self._require_parts(given, prefix)
        offered["modulation"] = offered.get("modulation") or self.modulation
        return {
            role: build_part(prefix + role, part, self.parts.get(role), **offered)
            for role, part in given.items()
            if is_own_part(role, part)
        }

    def load_into(self, module: Any, options: Mapping[str, Any] | None = None) -> nn.Module:
        """Give the weights to a module that its user has built, with `options` as its arguments."""
        name = type(module).__name__
        if not isinstance(module, nn.Module):
            raise InputError(f"{name} is no torch.nn.Module, so it cannot load {self.path}.")
        self._checked(schedule_of(module))
        self._require_parts(_own_parts(module))
        try:
            module.load_state_dict(self.weights)
        except RuntimeError as error:
            cause = " ".join(str(error).partition("\n")[2].split())[:300]
            raise InputError(
                f"The weights in {self.path} do not fit {name}. Use the classes that were trained, "
                f"with the same arguments and sizes. {cause}"
            ) from None
        if options is not None:
            self.recipe.warn_if_unlike(module, type(module), options)
        return module

    def _refuse_users_module(self) -> None:
        if self.kind == OWN:
            raise InputError(
                f"{self.path} holds the weights of a module of your own, and no code. Name its "
                "class: +catalog.mine._target_=FILE.py:Class with the receiver mine, or "
                "load_receiver(path, into=Class) in Python."
            )

    def _require_parts(self, given: Mapping[str, Any], prefix: str = "") -> None:
        missing = {
            role: "".join(filter(str.isprintable, recipe.name))
            for role, recipe in self.parts.items()
            if not is_own_part(role, given.get(role))
        }
        if not missing:
            return
        keywords = ", ".join(f"{role}={re.split('[:.]', missing[role])[-1]}" for role in missing)
        message = (
            f"{self.path} was trained with your own {' and '.join(missing)}. A checkpoint holds "
            f"no code, so name {'them' if len(missing) > 1 else 'it'} again"
        )
        if not prefix:
            raise InputError(f"{message}: load_receiver(path, {keywords}).")
        plus = "" if prefix == "catalog.unrolled." else "++"  # other entries may lack the key
        line = Suggestion({plus + prefix + role: name for role, name in missing.items()})
        raise InputError(with_suggestions(f"{message}, if you trust that code.", [line]))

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
    into: nn.Module | Callable[..., nn.Module] | None = None,
    init: Any = None,
    damping: Any = None,
    prior: Any = None,
    stage2: Any = None,
) -> Any:
    """Load the trained receiver in a checkpoint, on the CPU.

    A checkpoint holds no code, so you name your own classes again. They are built with the plain
    arguments that they were trained with, such as `layers`.

    Args:
        path: the checkpoint. A file that is damaged, is not from this package, or was trained for
            another number of users raises `ValueError`.
        schedule: the one to run on. By default it is the one used in training, with the calibration
            if one was learned.
        into: for a module of your own: its class, a function that builds it from the schedule,
            or the built module, which then gets the weights.
        init: your `Initializer`, if the receiver was trained with one: its class, a built one,
            which is copied, or "file.py:Class".
        damping: your `Damping`, in the same way.
        prior: your `Prior`, in the same way.
        stage2: your function or module for stage 2.

    Example:
        >>> receiver = load_receiver("outputs/soft/best.ckpt", prior=SoftDecisions)
    """
    stored = read_trained(path)
    used = schedule or stored.calibrated or stored.schedule
    offered: dict[str, Any] = {"system": used.system(), "modulation": stored.modulation}
    parts = {"init": init, "damping": damping, "prior": prior, "stage2": stage2}
    parts = {role: part for role, part in parts.items() if part is not None}
    if into is None:
        built = stored.build_parts(parts, schedule=used, layers=stored.depth, **offered)
        receiver = stored.receiver(schedule, **parts | built)
        if stored.has_own_protocol:
            warnings.warn(
                f"{stored.path} was trained under your own protocol, which a checkpoint does not "
                "hold. Set receiver.protocol again, or a comparison sends it the frames of NTFAS.",
                AccuracyWarning,
                stacklevel=2,
            )
        return receiver.eval() if built else receiver
    if parts:
        raise InputError(f"Give {', '.join(parts)} to the module that you pass as into.")
    if isinstance(into, nn.Module):
        return stored.load_into(into, {}).eval()

    def make(arguments: dict[str, Any]) -> nn.Module:
        known = {name: value for name, value in offered.items() if value is not None}
        return plugins.call("into", partial(into, used), arguments, known)

    return stored.load_into(stored.recipe.build(into, {}, make)).eval()


def save_receiver(receiver: nn.Module, path: Path | str, *, overwrite: bool = False) -> None:
    """Save a receiver as a checkpoint, which `load_receiver` and the commands can read.

    `receiver` may also be a module of your own that contains a receiver or has a `schedule`.
    """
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
    modulation: Constellation | None = None,
) -> dict[str, Any]:
    """The checkpoint's entry for `receiver` on `schedule`."""
    kinds = checkpoint_kinds().values()
    kind = next((kind for kind in kinds if type(receiver) is kind.receiver), None)
    covariance, weights = schedule.port_covariance, receiver.state_dict()
    if not all(map(torch.is_tensor, weights.values())):
        raise InputError(f"The state_dict of {type(receiver).__name__} must hold tensors only.")
    source = recipe_of(receiver) if kind is None or is_noted(receiver) else None
    parts, protocol = _own_parts(receiver) if kind else {}, protocol_of(receiver)
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind.name if kind else OWN,
        "options": kind.options(receiver) if kind else recipe_of(receiver).arguments,
        "parts": {role: asdict(recipe_of(part, name_of(part))) for role, part in parts.items()},
        "source": source and asdict(source),
        "modulation": modulation and stored_modulation(modulation),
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
        "has_own_protocol": protocol is not None and not is_ntfas(protocol),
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
    """The whole content, after checking that the file is intact and that this version reads it."""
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
        content = load_plain(path)
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:  # damaged bytes can make the unpickler raise any exception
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
            {role: Recipe(**recipe) for role, recipe in entry.get("parts", {}).items()},
            _source(entry),
            None if entry.get("modulation") is None else Constellation(entry["modulation"]),
            entry.get("has_own_protocol") is True,
        )
        if trained.kind != OWN and trained.kind not in checkpoint_kinds():
            raise ValueError(f"this release knows no receiver of the kind {trained.kind!r}")
        if not trained.parts.keys() <= set(ROLES):
            raise ValueError("it names an unknown part")
        has_own_code = trained.kind == OWN or trained.parts
        if not has_own_code:
            trained.receiver()
        # A user's buffer may well be infinite, as a mask is.
        broken = Tensor.isnan if has_own_code else lambda weight: ~weight.isfinite()
        if any(broken(weight).any() for weight in trained.weights.values()):
            raise ValueError("its weights are not finite")
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} holds no usable receiver ({cause}). Train it again.") from error
    return trained


def _source(entry: dict[str, Any]) -> Recipe | None:
    if entry.get("source") is not None:
        return Recipe(**entry["source"])
    if entry["kind"] != OWN:
        return None
    # Version 2 has stored an argument that was a Python object as its dotted name.
    options = entry["options"].items()
    return Recipe(arguments={key: v for key, v in options if not _DOTTED.search(json.dumps(v))})


def _own_parts(receiver: Any) -> dict[str, Any]:
    return receiver.own_parts() if hasattr(receiver, "own_parts") else {}
