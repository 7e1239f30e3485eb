"""The values that an option takes: how they are checked, and how the help describes them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from ntfas_torch import checks


def _checked_elsewhere(name: str, value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Range:
    """A set of values.

    Attributes:
        text: describes them, as in "a whole number from 1 to 64".
        check: takes the option's name and a value, and returns the value or raises `OptionError`.
        words: values that are allowed beside those, such as "auto" and None.
        kind: how a typed value is read. Text and paths are never taken for numbers, "paths" may
            also be a list, "mixed" is text unless it is a number or a list, and the members of an
            "open" group are checked by the code that they are handed to.
        most: the largest value, if they are numbers.
    """

    text: str
    check: Callable[[str, Any], Any] = _checked_elsewhere
    words: tuple[str | None, ...] = ()
    kind: Literal["plain", "switch", "text", "path", "paths", "mixed", "list", "open"] = "plain"
    most: float = math.inf

    @property
    def is_path(self) -> bool:
        return self.kind in ("path", "paths", "mixed")

    def also(self, *words: str | None) -> "Range":
        return replace(self, words=(*self.words, *words))


SWITCH = Range("`true` or `false`", checks.switch, kind="switch")
TEXT = Range("", kind="text")
FILE = Range("a file", words=(None,), kind="path")
FILES = Range("a file or a list of files", words=(None,), kind="paths")
GROUP = Range("")
OPEN_GROUP = Range("", kind="open")


def whole(least: int = 1, most: float = math.inf) -> Range:
    check = partial(checks.whole_number, least=least, most=most)
    return Range(f"a whole number{_limits(least, most)}", check, most=most)


def real(least: float = -math.inf, most: float = math.inf) -> Range:
    def check(name: str, value: Any) -> float:
        number = checks.real_number(name, value, least, most)
        return value if isinstance(value, int) else number  # tables show 1 as it was typed

    return Range(f"a number{_limits(least, most)}", check, most=most)


def choice(*choices: str) -> Range:
    *others, last = (f"`{each}`" for each in choices)
    check = partial(checks.one_of, choices=choices)
    return Range(f"{', '.join(others)} or {last}", check, words=choices)


def _limits(least: float, most: float) -> str:
    if most >= 2**63 - 1:
        return f" of at least {least:,}" if least > -math.inf else ""
    return f" from {least:,} to {most:,}"
