"""What the declaration of one option holds."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ntfas_torch.schema.ranges import Range

NEVER_OFF: Any = object()
_OFF_WORDS = ("off", "none", "null", "no", "false")
_ON_WORDS = ("on", "yes", "true")


class Role(Enum):
    """What an option decides.

    The first three roles make up the identity of a run: it is resumed only if they are unchanged.
    """

    FRAMES = "which frames are simulated or read"
    RESULTS = "what is computed from the frames"
    EXTENT = "how many scores are kept; runs that differ only in this can be merged"
    SPEED = "the time and the memory that a run takes, and so is never a column of a table"
    OTHER = "nothing by itself: it reaches the results through other options, or not at all"


FRAMES, RESULTS, EXTENT, SPEED, OTHER = Role


class Label(NamedTuple):
    """An option's name in a figure, as in "RIS elements", "N_r" or "direct link", unit="dB"."""

    words: str
    symbol: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Option:
    """All that the package knows of an option, except its default, which is in `conf/`.

    Attributes:
        name: with dots. The name of a group stands for those members that are not declared.
        help: in Markdown, for `--help` and the manual. The first sentence can stand alone.
        range: the values that it takes.
        role: what it decides, and so whether it is part of a run's identity.
        off: the value at which it does nothing. A run's record then leaves the option out, so that
            the run agrees with one from before the option existed.
        label: its name in a figure. By default that is made from `name`.
        commands: those that it is for, if another command gives its name another meaning.
        is_common: whether a plain `--help` shows it.
        per_run: all cases of a run share its value, so that `sweep` cannot vary it.
        source: whether it is only for frames that are "simulated", or only for "recorded" ones.
        needs: "other=VALUE". This option is unused, and is not recorded, while the other one is
            off. If the other one is never off, it must have that very value.
        unused: given all the options, the reason why this one has no effect, if there is one.
        effect: the path of the `Effect` that it switches on. The class is called with the values
            of all the options that name it, in the order of their declarations.
    """

    name: str
    help: str
    range: Range
    role: Role
    _: KW_ONLY
    off: Any = NEVER_OFF
    label: Label | None = None
    commands: tuple[str, ...] = ("evaluate", "train", "decode")
    is_common: bool = False
    per_run: bool = False
    source: Literal["simulated", "recorded"] | None = None
    needs: str | None = None
    unused: Callable[[Mapping[str, Any]], str | None] | None = None
    effect: str | None = None

    def is_off(self, value: Any) -> bool:
        return self.off is not NEVER_OFF and (value is None or value == self.off)

    def normalised(self, value: Any) -> Any:
        """The value that `off`, `none`, `on` and the like stand for. Any other stays as it is."""
        word = str(value).lower() if isinstance(value, str | bool | None) else ""
        if self.range.kind == "switch":
            is_word = value is not None and word in (*_ON_WORDS, *_OFF_WORDS)
            return word in _ON_WORDS if is_word else value
        if word not in _OFF_WORDS or self.range.kind == "text":
            return value
        if self.range.is_path and isinstance(value, str) and Path(value).exists():
            return value
        return next((off for off in (None, 0, "none") if self._is_named(off)), value)

    def check(self, value: Any) -> Any:
        """The normalised value, or an `OptionError` that says what the option takes."""
        value = self.normalised(value)
        return value if self._is_named(value) else self.range.check(self.name, value)

    def _is_named(self, value: Any) -> bool:
        """Whether it is the off value, or a word such as `auto` that stands beside the range."""
        named = (self.off, *self.range.words)
        return any(type(value) is type(each) and value == each for each in named)
