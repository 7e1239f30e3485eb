"""Calling a user's parts from Algorithm 1: converting units and precision, and checking shapes."""

import difflib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.parts import Damping, Initializer, Prior
from ntfas_torch.bals.step import Step
from ntfas_torch.errors import AccuracyWarning, InputError, OptionError

_X, _PHI = "X (B, K, T)", "Phi (B, P, N, K)"


def checked_part(role: str, part: Any, base: type[nn.Module]) -> Any:
    """`part`, if it is None or an instance of `base` whose methods can be called."""
    if part is None:
        return None
    if isinstance(part, type) and issubclass(part, base):
        raise OptionError(f"{role} is the class {part.__name__}. Build it: {part.__name__}().")
    if not isinstance(part, base):
        raise OptionError(
            f"{role} must be an instance of a subclass of ntfas_torch.{base.__name__}, and is a "
            f"{type(part).__name__}."
        )
    if not hasattr(part, "training"):
        raise OptionError(f"{type(part).__name__}.__init__ must begin with super().__init__().")
    _check_methods(part, base)
    return part


def _check_methods(part: nn.Module, base: type[nn.Module]) -> None:
    """The default methods change nothing, so a misnamed one would silently leave plain BALS."""
    kind, expected = type(part), _public_methods(base)
    usage = {name: f"{name}({', '.join(_arguments(base, name))})" for name in expected}
    kept = [n for n in expected if getattr(getattr(part, n), "__func__", None) is vars(base)[n]]
    for name in (name for name in expected if name not in kept):
        try:
            inspect.signature(getattr(part, name)).bind(*_arguments(base, name)[1:])
        except TypeError:
            raise OptionError(f"{kind.__name__} must define {name} as {usage[name]}.") from None
    own_classes = (each for each in kind.__mro__ if each not in base.__mro__)
    for name in (name for each in own_classes for name in _public_methods(each)):
        if name in expected or (name != "forward" and hasattr(nn.Module, name)):
            continue
        # Any other method may be a helper, provided that the part replaces a method at all.
        meant = kept if kept == expected else difflib.get_close_matches(name, kept, 1, 0.9)
        if meant:
            warnings.warn(
                f"The receiver never calls {kind.__name__}.{name}. If it should, define it as "
                f"{' or '.join(usage[each] for each in meant)}.",
                AccuracyWarning,
                stacklevel=2,
            )
            return


def _public_methods(kind: type) -> list[str]:
    members = vars(kind).items()
    return [name for name, each in members if inspect.isfunction(each) and name[0] != "_"]


def _arguments(kind: type, method: str) -> list[str]:
    return list(inspect.signature(getattr(kind, method)).parameters)


class UserInitializer(Initializer):
    """Calls a user's `Initializer`."""

    def __init__(self, part: Initializer) -> None:
        super().__init__()
        self.part = part

    def forward(self, step: Step) -> Tensor:
        samples = step.batch.samples
        shape = len(samples), step.schedule.users, samples.shape[-1]
        found = _call(self.part, "__call__", step)
        return _checked(self.part, ".forward", found, _X, shape, samples)


class UserDamping(Damping):
    """Calls a user's `Damping`."""

    def __init__(self, part: Damping) -> None:
        super().__init__()
        self.part = part

    def symbols(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        return _changed_symbols(self.part, "symbols", step, new, old)

    def channel(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        return _changed_channel(self.part, step, new, old)

    def momentum(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        return _changed_symbols(self.part, "momentum", step, new, old)


class UserPrior(Prior):
    """Calls a user's `Prior`."""

    def __init__(self, part: Prior) -> None:
        super().__init__()
        self.part = part

    def symbols(self, symbols: Tensor, step: Step) -> Tensor:
        return _changed_symbols(self.part, "symbols", step, symbols)

    def channel(self, channel: Tensor, step: Step) -> Tensor:
        return _changed_channel(self.part, step, channel)

    def symbol_ridge(self, step: Step) -> Tensor | None:
        return self._ridge("symbol_ridge", step)

    def channel_ridge(self, step: Step) -> Tensor | None:
        return self._ridge("channel_ridge", step)

    def _ridge(self, method: str, step: Step) -> Tensor | None:
        found, like = _call(self.part, method, step), step.batch.energy
        if found is None:
            return None
        return _checked(self.part, f".{method}", found, "a real weight (B,)", like.shape, like)


def user_stage2(stage2: Callable[..., Any], channel: Tensor, step: Step) -> Channels:
    """What a user's `stage2` makes of Phi (B, P, N, K): (H, G), (H, G, D) or `Channels`.

    On a dense antenna, H and D may be those of the sounded ports or of all ports.
    """
    found = _call(stage2, "__call__", step, step.in_received_units(channel))
    frames, _, sounded, users = channel.shape
    if not isinstance(found, Channels):
        if not isinstance(found, tuple | list) or len(found) not in (2, 3):
            raise InputError(
                f"stage2 ({_name(stage2)}) must return H (B, N, Nr) and G (B, Nr, K), and it "
                f"returned {_described(found)}."
            )
        converged = channel.new_ones(frames, dtype=torch.bool)
        found = Channels(found[0], found[1], converged, *found[2:])
    elements, ports = step.schedule.ris_elements, step.schedule.num_ports
    if getattr(found.ris_to_bs, "shape", None) != (frames, ports, elements):
        ports = sounded

    def checked(values: Any, what: str, *shape: int) -> Tensor:
        return _checked(stage2, " as stage2", values, what, (frames, *shape), channel)

    direct = found.direct
    return Channels(
        checked(found.ris_to_bs, "H (B, N, Nr)", ports, elements),
        step.in_batch_units(checked(found.user_to_ris, "G (B, Nr, K)", elements, users)),
        found.converged,
        direct if direct is None else step.in_batch_units(checked(direct, "D", ports, users)),
    )


def _changed_symbols(part: nn.Module, method: str, step: Step, *symbols: Tensor) -> Tensor:
    found = _call(part, method, step, *symbols)
    return _checked(part, f".{method}", found, _X, symbols[0].shape, symbols[0])


def _changed_channel(part: nn.Module, step: Step, *channels: Tensor) -> Tensor:
    found = _call(part, "channel", step, *map(step.in_received_units, channels))
    like = channels[0]
    return step.in_batch_units(_checked(part, ".channel", found, _PHI, like.shape, like))


def _call(part: Any, method: str, step: Step, *arrays: Tensor) -> Any:
    """The part's method, with its weights in the precision and on the device of the frames.

    It gets copies, in the usual memory order, so that it may change or `view` them freely.
    """
    arguments = *(each.clone(memory_format=torch.contiguous_format) for each in arrays), step
    is_module = isinstance(part, nn.Module)
    weights = (*part.named_parameters(), *part.named_buffers()) if is_module else ()
    moved = {
        f"part.{name}": converted
        for name, weight in weights
        if (converted := _converted(weight, step.batch.samples)) is not weight
    }
    if not moved:
        return getattr(part, method)(*arguments)
    result = torch.func.functional_call(_Method(part, method), moved, arguments)
    if part.training:  # batch normalisation, for one, has updated the copies of its buffers
        for name, buffer in part.named_buffers():
            if not torch.equal(new := moved.get(f"part.{name}", buffer).to(buffer), buffer):
                buffer.data = new.detach()
    return result


class _Method(nn.Module):
    """Any method of a module as a `forward`, which is all that `functional_call` can call."""

    def __init__(self, part: nn.Module, method: str) -> None:
        super().__init__()
        self.part, self.method = part, method

    def forward(self, *arguments: Any) -> Any:
        return getattr(self.part, self.method)(*arguments)


def _converted(weight: Tensor, like: Tensor) -> Tensor:
    if weight.is_complex():
        return weight.to(like)
    return weight.to(like.device, like.dtype.to_real() if weight.is_floating_point() else None)


def _checked(
    part: Any, method: str, found: Any, what: str, shape: tuple[int, ...], like: Tensor
) -> Tensor:
    if not isinstance(found, Tensor) or found.shape != shape:
        raise InputError(
            f"{_name(part)}{method} must return {what} = {tuple(shape)}, and it returned "
            f"{_described(found)}."
        )
    return found.to(like)


def _name(part: Any) -> str:
    return getattr(part, "__name__", type(part).__name__)


def _described(found: Any) -> str:
    if isinstance(found, Tensor):
        return f"a tensor of shape {tuple(found.shape)}"
    return "nothing" if found is None else f"a {type(found).__name__}"
