"""Training from Python."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ntfas_torch.io.atomic import expand_home
from ntfas_torch.notices import printed_notices
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.receivers.held_schedule import schedule_of
from ntfas_torch.training import run
from ntfas_torch.training.outcome import Training as Training

_OWN_NAME = "mine"


def train(model: Any = None, **options: Any) -> Training:
    """Train a receiver, as `ntfas-train` does.

    Each option of the command is a keyword argument, and a group of options is a dict.

    Without `output`, nothing is left on disk. Bad options raise `ValueError`.

    Args:
        model: the dict of `model` options. Its "init", "damping" and "prior" may be your own
            classes or objects. In place of the dict, or as its "receiver", you may give "bals",
            "refined", "site", a class of your own, or a built `torch.nn.Module`. A built module is
            copied, so yours keeps its weights. Frames are drawn under its schedule, unless
            `system` or `schedule` is given.

    Example:
        >>> training = train(system=System(users=6), model={"layers": 3}, steps=100)
        >>> training.receiver(frames.received, frames.reference), training.curve
    """
    group = (
        dict(model) if isinstance(model, Mapping) else {} if model is None else {"receiver": model}
    )
    if not isinstance(own := group.get("receiver", ""), str):
        group["receiver"] = _OWN_NAME
        options["catalog"] = {**options.get("catalog", {}), _OWN_NAME: own}
        held = schedule_of(own) if isinstance(own, nn.Module) else None
        if held and not options.keys() & {"input", "system", "schedule"}:
            options["schedule"] = held
    with printed_notices():
        composed, typed = compose("train", **({"model": group} if group else {}), **options)
        composed = resolved(composed)
        output = composed["output"]
        return run.train(composed, None if output is None else expand_home(str(output)), typed)
