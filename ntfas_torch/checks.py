"""Checks of single options, with messages that name the option."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from ntfas_torch.errors import OptionError


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int within [least, most]. 1e4 counts as whole."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not number or not (isinstance(value, Integral) or float(value).is_integer()):
        raise OptionError(f"{name} must be a whole number, not {value!r}.")
    return int(_within(name, int(value), least, most))


def real_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """`value` as a finite float within [least, most]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number, not {value!r}.")
    return _within(name, float(value), least, most)


def switch(name: str, value: Any) -> bool:
    """`value`, if it is true or false. A mistyped word would otherwise count as true."""
    if value not in (True, False):
        raise OptionError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    guess = f" Did you mean {close[0]}?" if close else ""
    fix = f"Choose from: {', '.join(choices)}." if choices else "There is none: leave it out."
    raise OptionError(f"Unknown {name} {value!r}.{guess} {fix}")


def _within(name: str, value: float, least: float, most: float) -> float:
    if value < least:
        raise OptionError(f"{name} must be at least {least:,}, not {value}.")
    if value > most:
        raise OptionError(f"{name} must be at most {most:,}, not {value}.")
    return value
