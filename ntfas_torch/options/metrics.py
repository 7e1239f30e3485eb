"""The options `outage_rate`, `coherence`, `switch_time` and `metrics`, checked and built."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from ntfas_torch.errors import OptionError
from ntfas_torch.metrics.metric import Metric
from ntfas_torch.metrics.throughput import LinkTargets
from ntfas_torch.metrics.user_metric import user_metric
from ntfas_torch.options.targets import build, digests, locate

_LONGEST_NAME = 58
"""With `_high` added, this is the longest name of a MATLAB variable."""
_RESERVED_ENDINGS = ("_low", "_high", "_cdf", "_by_user")


@dataclass(frozen=True)
class MetricOptions:
    """What a run measures beyond the metrics that are always on.

    Attributes:
        own: the user's own metrics.
        digests: of the user's code.
    """

    targets: LinkTargets = field(default_factory=LinkTargets)
    own: tuple[Metric, ...] = ()
    digests: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, options: Mapping[str, Any], taken_names: Collection[str]) -> Self:
        """`taken_names` are the columns and scores whose names a user's metric may not have."""
        targets, entries = _link_targets(options), options.get("metrics") or {}
        own: list[Metric] = []
        files: dict[str, str] = {}
        for name, entry in entries.items():
            _check_name(name, [*taken_names, *options, *(each.name for each in own)])
            own.append(user_metric(name, _function(f"metrics.{name}", entry)))
            files |= digests(f"metrics.{name}", entry)
        return cls(targets, tuple(own), files)


def _link_targets(options: Mapping[str, Any]) -> LinkTargets:
    given = {name: options.get(name) for name in ("outage_rate", "coherence")}
    for name, value in given.items():
        if value is not None and options["design"] == "none":
            raise OptionError(
                f"{name} needs the spectral efficiency, which design=none does not compute. "
                "Use design=auto."
            )
    return LinkTargets(**given, switch_time=options.get("switch_time", 0))


def _check_name(name: Any, taken_names: Collection[str]) -> None:
    """The name becomes a column, a MATLAB variable and a file, whose name may ignore case."""
    if not (isinstance(name, str) and re.fullmatch(rf"[^\W\d_]\w{{0,{_LONGEST_NAME - 1}}}", name)):
        raise OptionError(
            f"A metric cannot be named {name!r}. Use at most {_LONGEST_NAME} letters, digits and "
            "underscores, and start with a letter, as in evm_db."
        )
    if name.lower().endswith(_RESERVED_ENDINGS):
        raise OptionError(
            f"A metric cannot be named {name}, because the endings {', '.join(_RESERVED_ENDINGS)} "
            "are added to the names of metrics. Choose another ending."
        )
    if name.lower() in {each.lower() for each in taken_names}:
        raise OptionError(
            f"A metric cannot be named {name}, because a column or an option already has that "
            f"name. Choose another, such as my_{name}."
        )


def _function(option: str, entry: Any) -> Callable[..., Any]:
    """The entry's function. Its other keys are arguments of that function, or of its class."""
    function = locate(option, entry)
    if inspect.isclass(function):
        function = build(option, entry)
    elif callable(function):
        arguments = {key: getattr(each, "value", each) for key, each in entry.items()}
        del arguments["_target_"]
        function = partial(function, **arguments)
    try:
        inspect.signature(function).bind("estimate", "frames")
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{option} must be a function that can be called as function(estimate, frames), and "
            f"{entry['_target_']} cannot: {error.__cause__ or error}."
        ) from None
    return function
