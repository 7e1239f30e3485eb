"""What a receiver says about itself. Any object may say it, and every statement is optional.

| Attribute | States |
|---|---|
| `protocol`, or else `schedule` | How its frames are sent. |
| `modelled_effects` | The effects that its model allows for. |
| `workspace(system)` | The memory that it needs for one frame. |
| `fixed_depth` | That it runs a set number of layers. |
| `knows_ris_to_bs` | That it knows H beforehand, so that the bounds do not apply to it. |
| `decides_rotation` | That it resolves the phase ambiguity by a decision on the reference. |
| `pilots(system, modulation)` | The reference symbols that its frames must carry. |
"""

import inspect
import logging
import math
from collections.abc import Mapping
from typing import Any

from torch import nn

from ntfas_torch.errors import OptionError
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.protocol import Protocol
from ntfas_torch.model.schedule import Schedule, is_ntfas
from ntfas_torch.model.system import System
from ntfas_torch.receivers.held_schedule import schedule_differences

log = logging.getLogger(__name__)


def protocol_of(receiver: Any) -> Protocol | None:
    """The protocol that its frames must be sent under, if it names one."""
    named = (getattr(receiver, name, None) for name in ("protocol", "schedule"))
    return next((each for each in named if isinstance(each, Protocol)), None)


def own_protocol(receiver: Any, given: Schedule) -> Protocol | None:
    """The receiver's protocol, or None if it names none or uses the `given` schedule."""
    own, stated = protocol_of(receiver), getattr(receiver, "protocol", None)
    if stated is not own and hasattr(stated, "mixing"):
        name = (stated if inspect.isclass(stated) else type(stated)).__name__
        log.warning(
            f"The frames of {type(receiver).__name__} are not sent under its protocol {name}, "
            "because that is not an instance of ntfas_torch.Protocol. Define it as "
            f"class {name}(Protocol), and assign an instance: protocol = {name}(...)."
        )
    return None if is_ntfas(own) and not schedule_differences(own, given) else own


def effect_limits(receiver: Any) -> dict[str, float] | None:
    """The largest size that it allows for, by the name of the effect. None if it does not say."""
    stated = getattr(receiver, "modelled_effects", None)
    if stated is None:
        return None
    if isinstance(stated, list | tuple | set | frozenset):
        stated = dict.fromkeys(stated, math.inf)
    if not isinstance(stated, Mapping) or not all(
        isinstance(name, str) and isinstance(limit, int | float) for name, limit in stated.items()
    ):
        raise OptionError(
            'modelled_effects must be a list of names, such as ["direct_db", "Clipping"], or a '
            f'dict of limits, such as {{"hardware.cfo": 0.5}}. It is {stated!r}.'
        )
    return dict(stated)


def workspace_of(receiver: Any, system: System) -> int:
    """The memory for one frame, in complex numbers. By default, that of the largest submodule."""
    if has_method(receiver, "workspace", "system"):
        return int(receiver.workspace(system))
    parts = receiver.children() if isinstance(receiver, nn.Module) else ()
    return max((workspace_of(part, system) for part in parts), default=0)


def has_method(receiver: Any, name: str, *arguments: str) -> bool:
    """Whether the receiver has a method of this name that accepts these arguments."""
    if not inspect.isroutine(method := getattr(receiver, name, None)):
        return False
    try:
        inspect.signature(method).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True


def has_fixed_depth(receiver: Any) -> bool:
    """Whether it runs a set number of layers, so that an unmet stopping rule is no fault."""
    return any(getattr(part, "fixed_depth", False) is True for part in _parts(receiver))


def decides_rotation(receiver: Any) -> bool:
    """Whether a wrong decision on a reference symbol can rotate its estimate of a user's channel.

    A receiver can state this. Otherwise it is assumed if the receiver holds a `Constellation` and
    sends no pilots.
    """
    if isinstance(stated := getattr(receiver, "decides_rotation", None), bool):
        return stated
    parts = _parts(receiver)
    held = (each for part in parts for each in getattr(part, "__dict__", {}).values())
    sends_pilots = any(inspect.ismethod(getattr(part, "pilots", None)) for part in parts)
    return not sends_pilots and any(isinstance(each, Constellation) for each in held)


def is_built_in(receiver: Any) -> bool:
    """Whether a receiver, or its class, runs no code from outside this package.

    Such a receiver leaves Y as it is and zeroes its failed frames. A subclass may do neither.
    """
    parts = _parts(receiver)
    if isinstance(receiver, nn.Module):  # which may also hold plain functions, such as a stage 2
        parts += [held for part in parts for held in vars(part).values() if callable(held)]
    homes = [getattr(part, "__module__", None) or "" for part in parts]
    ours = "ntfas_torch."
    return homes[0].startswith(ours) and all(each.startswith((ours, "torch.")) for each in homes)


def _parts(receiver: Any) -> list[Any]:
    return list(receiver.modules()) if isinstance(receiver, nn.Module) else [receiver]
