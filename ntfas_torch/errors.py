"""The errors and the warning that users are meant to read."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Suggestion(NamedTuple):
    """Options that the user can add to the command to make it work, with a note on their effect."""

    options: Mapping[str, Any]
    note: str = ""

    def __str__(self) -> str:
        words = (shlex.quote(f"{name}={as_typed(value)}") for name, value in self.options.items())
        # Double quotes also serve in the shells of Windows.
        line = " ".join(
            word if set(word) & set('"$`\\!') else word.replace("'", '"') for word in words
        )
        return f"try: {line}  # {self.note}" if self.note else f"try: {line}"


def with_suggestions(message: str, suggestions: Iterable[Suggestion]) -> str:
    """The message, and each suggestion on a line of its own."""
    return "\n".join([message, *map(str, suggestions)])


class InputError(ValueError):
    """Input that the user can correct. The message names the cause and the fix.

    The commands print it without a traceback.
    """


class OptionError(InputError):
    """A name or a value that is wrong whatever the sizes of the system, such as a typo."""


class IdentifiabilityError(InputError):
    """Sizes or a schedule under which the frames do not determine what is to be estimated."""


class AccuracyWarning(UserWarning):
    """The result was computed, but it is probably less accurate than you expect."""


def as_typed(value: Any) -> str:
    """An option's value as it is written on the command line."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_typed, value))}]"
    return (
        {None: "null", True: "true", False: "false"}[value]
        if value is None or isinstance(value, bool)
        else str(value)
    )
