"""How a frame is sent: the base class of all protocols, the paper's and a user's own."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.linalg import as_complex, squared_magnitude
from ntfas_torch.model.channels import Rayleigh
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.ris_states import check_on_states
from ntfas_torch.model.system import System

_TEST_FRAMES = 64
_MOST_GAIN = 1.6
"""2 dB. The mean power of the test frames varies by much less than this."""


class Timeline(NamedTuple):
    """A protocol slot by slot, in the order in which its J = I*P slots are sent."""

    ports: Tensor  # (J, M)
    patterns: Tensor  # (patterns, Nr), the settings of the surface
    pattern_of_slot: Tensor  # (J,)
    codes: Tensor  # (J, K)


class Protocol:
    """Any way of sending a frame in which every slot repeats X, so that Y = A X + noise.

    A subclass implements `mixing`. Pass an instance to `simulate(protocol=...)`. Or keep it as the
    attribute `protocol` of a receiver, and `evaluate` then sends that receiver's frames under it.

    Such a protocol works with motion, a frequency offset, and every effect on H, G or Y. It does
    not work with a direct link or an effect on the surface, because A does not show which ports,
    phases and codes it was made of. A `SlotSchedule` shows them, and works with every effect.

    Attributes:
        frame_shape: (I, P, M). Set it only if the protocol groups the system's I*P slots into other
            blocks.

    Example:
        >>> class Reversed(Protocol):  # the paper's protocol, with each block's slots reversed
        ...     def mixing(self, ris_to_bs, user_to_ris):
        ...         rows = schedule.mixing(ris_to_bs, user_to_ris)
        ...         return rows.unflatten(1, schedule.frame_shape).flip(2)
        >>> frames = simulate(System(), frames=100, snr_db=10, protocol=Reversed())
    """

    frame_shape: Any = None

    def mixing(self, ris_to_bs: Tensor, user_to_ris: Tensor) -> Tensor:
        """A (F, I, P, M, K) from H (F, N, Nr) and G (F, Nr, K), on their device.

        The axes I, P and M may also be joined into one, as `Schedule` returns them.
        """
        raise InputError(
            f"{type(self).__name__} needs the method mixing(self, ris_to_bs, user_to_ris), which "
            "returns A (F, I, P, M, K)."
        )

    def timeline(self, like: Tensor) -> Timeline:
        """The ports, phases and codes of each slot, in the precision and on the device of `like`.

        Only schedules implement this.
        """
        raise InputError(f"{type(self).__name__} does not say what each of its slots holds.")


def has_timeline(protocol: Protocol) -> bool:
    """Whether `timeline` describes its A. An inherited one does not describe a new `mixing`."""
    for kind in type(protocol).__mro__:
        if vars(kind).keys() & {"timeline", "mixing"}:
            return kind is not Protocol and "timeline" in vars(kind)
    return hasattr(protocol, "timeline")


def checked_mixing(
    protocol: Protocol, ris_to_bs: Tensor, user_to_ris: Tensor, frame_shape: tuple[int, int, int]
) -> Tensor:
    """A (F, I*P*M, K), with its shape checked, since the protocol may be a user's."""
    frames, users = len(ris_to_bs), user_to_ris.shape[-1]
    # Copies, because the same channels go on to the other protocols.
    mixing: Any = protocol.mixing(ris_to_bs.clone(), user_to_ris.clone())
    shape, joined = (frames, *frame_shape, users), (frames, math.prod(frame_shape), users)
    found = tuple(mixing.shape) if hasattr(mixing, "shape") else type(mixing).__name__
    if found not in (shape, joined):
        raise InputError(
            f"{type(protocol).__name__}.mixing must return A of shape (F, I, P, M, K) = {shape}, "
            f"and gave {found}. If it is made for other sizes, set system.blocks, system.slots, "
            "system.rf_chains and system.users to them."
        )
    return as_complex(mixing).to(ris_to_bs).reshape(joined)


def check_protocol(protocol: Any, system: System, device: torch.device, ris_states: Any) -> None:
    """Raise `InputError` unless frames of this system can be sent under `protocol`."""
    if not isinstance(protocol, Protocol):
        raise InputError(
            "protocol must be an instance of a subclass of ntfas_torch.Protocol, such as "
            f"MyProtocol() or a SlotSchedule, and is {protocol!r}."
        )
    name, slots = type(protocol).__name__, system.blocks * system.slots
    shape = protocol.frame_shape or (system.blocks, system.slots, system.rf_chains)
    if len(shape) != 3 or (shape[0] * shape[1], shape[2]) != (slots, system.rf_chains):
        raise InputError(
            f"{name} sends frames of (I, P, M) = {tuple(shape)}, but the system has {slots} slots "
            f"and {system.rf_chains} RF chains. Set system.blocks, system.slots and "
            "system.rf_chains to the protocol's."
        )
    if has_timeline(protocol):
        timeline = protocol.timeline(torch.empty(0, dtype=torch.complex128))
        _check_timeline(name, timeline, system)
        check_on_states(timeline.patterns.numpy(force=True), ris_states)
        _warn_of_gain(name, _timeline_gain(timeline))
    elif ris_states is not None:
        raise refusal(protocol, "hardware.ris_states", "which coefficients the surface takes")
    elif device.type != "meta":
        _try_mixing(protocol, system, shape, device)


def refusal(protocol: Protocol, effect: str, missing: str) -> InputError:
    """The error for an effect that needs to know more of a protocol than its A."""
    return InputError(
        f"{type(protocol).__name__} cannot carry {effect}: its mixing() gives only A, which does "
        f"not show {missing}. Leave out {effect}, or describe the protocol as a SlotSchedule."
    )


def _check_timeline(name: str, timeline: Timeline, system: System) -> None:
    sizes = {
        "system.blocks times system.slots": (len(timeline.ports), system.blocks * system.slots),
        "system.rf_chains": (timeline.ports.shape[1], system.rf_chains),
        "system.ris_elements": (timeline.patterns.shape[1], system.ris_elements),
        "system.users": (timeline.codes.shape[1], system.users),
        "system.ports": (max(int(timeline.ports.max()) + 1, system.ports), system.ports),
    }
    for option, (needed, given) in sizes.items():
        if needed != given:
            message = f"This {name} needs {option} to be {needed}, and it is {given}."
            if option == "system.ports" and timeline.ports.min() > 0:
                message += " Ports are counted from 0. If yours start at 1, subtract 1."
            raise InputError(message)


def _try_mixing(
    protocol: Protocol, system: System, shape: tuple[int, int, int], device: torch.device
) -> None:
    """Check its A on Rayleigh channels, where a passive surface and unit codes give E|A|² <= 1."""
    name = type(protocol).__name__
    ris_to_bs, user_to_ris = Rayleigh().draw(Draws(0, 0, _TEST_FRAMES, device=device), system)
    mixing = checked_mixing(protocol, ris_to_bs, user_to_ris, shape).detach()
    element_gains = squared_magnitude(ris_to_bs) @ squared_magnitude(user_to_ris)
    gain = float(squared_magnitude(mixing).mean() / element_gains.mean())
    if not 0 < gain < math.inf:
        raise InputError(f"{name}.mixing gave an A that is zero or not finite.")
    _warn_of_gain(name, gain)
    few = slice(-8, None)
    again = checked_mixing(protocol, ris_to_bs[few], user_to_ris[few], shape).detach()
    if squared_magnitude(again - mixing[few]).sum() > 1e-5 * squared_magnitude(again).sum():
        warnings.warn(
            f"{name}.mixing gave another A when it was called again for some of the same "
            "channels. The results then change with the batch size, and a genie sees another A "
            "than the one that was sent. Draw random settings once, in __init__, and take no "
            "mean or norm over the first axis, which counts the frames.",
            AccuracyWarning,
            stacklevel=2,
        )


def _timeline_gain(timeline: Timeline) -> float:
    """E|A|² on Rayleigh channels."""
    reflected = squared_magnitude(timeline.patterns.detach()).mean(1)[timeline.pattern_of_slot]
    return float((reflected * squared_magnitude(timeline.codes.detach()).mean(1)).mean())


def _warn_of_gain(name: str, gain: float) -> None:
    if gain > _MOST_GAIN:
        warnings.warn(
            f"{name} delivers {10 * math.log10(gain):.1f} dB more power than snr_db assumes, so "
            "its true SNR is that much higher. For a fair comparison, give the codes unit power, "
            "and let the surface reflect no more than it receives. Phases are given as "
            "exp(1j * angle), and not as angles.",
            AccuracyWarning,
            stacklevel=2,
        )
