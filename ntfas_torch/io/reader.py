"""Finding a variable by its name and loading it, for frames, schedules and channels alike."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers.variable import (
    FORMAT_VERSION,
    VERSION_VARIABLE,
    Variable,
    check_header,
)
from ntfas_torch.io.pairs import joined_pairs
from ntfas_torch.io.sources import Paths, list_files, open_file, parsing, split_paths

_MOST_LISTED = 20


class ChoiceError(InputError):
    """An error that other options may fix. `choices` lists such options, which are untested."""

    def __init__(self, message: str, choices: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__(message)
        self.choices = choices


@contextmanager
def open_arrays(
    path: Paths, letters: Sequence[str], names: Mapping[str, str] | None, prefix: str
) -> Iterator["ArrayFile"]:
    """Open a file, or several as one, in which the arrays called `letters` are wanted.

    `names` maps some of the letters to the file's own names. `prefix` is what stands before the
    options on this command line, such as "channel." in `channel.names.H`.
    """
    first, *others = split_paths(path)
    mapped = _mapped_names(letters, names or {}, prefix)
    with ExitStack() as cleanup:
        try:
            stream = cleanup.enter_context(open_file(first))
            yield ArrayFile(first, stream, cleanup, mapped, prefix, others)
        except MemoryError as error:
            raise InputError(
                f"{path} does not fit in memory. Split the data into several files."
            ) from error


class ArrayFile:
    """The variables of an open file and any `others`, looked up by the paper's letters."""

    def __init__(
        self,
        path: Path,
        stream: BinaryIO,
        cleanup: ExitStack,
        mapped: dict[str, str],
        prefix: str,
        others: Sequence[Path] = (),
    ) -> None:
        streams = {path: stream} | {one: cleanup.enter_context(open_file(one)) for one in others}
        self.path = f"[{', '.join(map(str, streams))}]" if others else path  # for messages
        self._several = bool(others)
        self.prefix = prefix
        self.mapped = mapped
        self._main = Variable("", path=path)
        self.format, self.variables = list_files(streams, cleanup)
        self.variables += list(joined_pairs(self.variables, self.load))
        version = self.marker(VERSION_VARIABLE)
        if version is not None and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} is in format {version:g} of ntfas-torch, and this release reads up "
                f"to format {FORMAT_VERSION}. Upgrade ntfas-torch."
            )

    def renamed(self, names: Mapping[str, str]) -> "ArrayFile":
        """The same open file, with further `names` mapped and no main array yet."""
        other = copy.copy(self)
        other.mapped, other._main = {**self.mapped, **names}, Variable("", path=self._main.path)
        return other

    def find(self, letter: str, *, beside_main: bool = False) -> Variable | None:
        """The array that stands for `letter`, at the top of the file or in a struct.

        With `beside_main`, only the place of the main array is searched, unless a name is mapped.
        """
        wanted = self.mapped.get(letter, letter)
        matches = [variable for variable in self._called(wanted) if variable.load]
        if letter not in self.mapped:
            matches = [
                match
                for match in matches
                if not any(_has_name(match.name, name) for name in self.mapped.values())
                and (self._is_beside_main(match) or not beside_main)
            ]
        elif not matches:
            raise self.missing(letter)
        elif in_full := [match for match in matches if match.name == wanted]:
            matches = in_full
        # A scalar h, such as a height, does not hide the cells or the parts of H.
        if any(match.is_plain and math.prod(match.shape) > 1 for match in matches):
            matches = [match for match in matches if match.is_plain]

        exact = [match for match in matches if _has_name(match.name, wanted)] or matches
        near = [match for match in matches if self._is_beside_main(match)] or matches
        best = [match for match in exact if match in near] or exact + near
        if len(best) > 1:
            raise ChoiceError(
                f"In {self.path}, {letter} could be {' or '.join(map(str, best[:_MOST_LISTED]))}. "
                f"Say which, as in {self.prefix}names.{letter}={best[0].name}.",
                [{f"{self.prefix}names.{letter}": match.name} for match in best],
            )
        return best[0] if best else None

    def require(self, letter: str, *, main: bool = False) -> Variable:
        """Like `find`, but it must exist. Later searches prefer the place of the `main` array."""
        variable = self.find(letter)
        if variable is None:
            raise self.missing(letter)
        if main:
            self._main = variable
        return variable

    def missing(self, *letters: str) -> InputError:
        """The error for a file that has none of the arrays `letters`."""
        wanted = [self.mapped.get(letter, letter) for letter in letters]
        scalars_last = sorted(self.variables, key=lambda one: math.prod(one.shape) < 2)
        listing = ", ".join(map(str, scalars_last[:_MOST_LISTED])) or "no variables"
        if len(self.variables) > _MOST_LISTED:
            listing += f" and {len(self.variables) - _MOST_LISTED} more"
        options = " or ".join(f"{self.prefix}names.{letter}=NAME" for letter in letters)
        fix = f"If it has another name, give {options}."
        if len(self.variables) == 1:
            fix += " If it is in another file, list both, as in [A,B]."
        for namesake in (variable for name in wanted for variable in self._called(name)):
            if namesake.kind == "cell array":
                fix += f" Join cells into one array first, as in cat(3, {namesake.name}{{:}})."
        if any(variable.kind == "pickled object" for variable in self.variables):
            fix += " Pickles are never loaded: give numpy.savez each array by itself."
        return ChoiceError(
            f"{self.path} has no array of numbers called {' or '.join(wanted)}. "
            f"It has {listing}. {fix}"
        )

    def check(self, variable: Variable) -> None:
        """Refuse an array that is empty or too large, judged from its header."""
        check_header(variable)

    def load(self, variable: Variable) -> np.ndarray:
        """The values, in the shape that MATLAB or NumPy shows."""
        assert variable.load is not None
        self.check(variable)
        with parsing(variable.path):
            return variable.load()

    def marker(self, name: str) -> float | None:
        """The value of the scalar `name`, such as a format version. Of several, the largest."""
        numbers = [
            float(self.load(found).real.item())
            for found in self._called(name)
            if found.load and math.prod(found.shape) == 1 and (self._several or found.name == name)
        ]
        return max(numbers, default=None)

    def _is_beside_main(self, variable: Variable) -> bool:
        """Whether it is in the main array's struct, or in another of the listed files."""
        if not self._main.name and self._several:
            return True
        return variable.struct == self._main.struct or variable.path != self._main.path

    def _called(self, name: str) -> list[Variable]:
        return [found for found in self.variables if _has_name(found.name.lower(), name.lower())]


def _has_name(full_name: str, name: str) -> bool:
    return full_name == name or full_name.endswith(f".{name}")


def _mapped_names(letters: Sequence[str], names: Mapping[str, str], prefix: str) -> dict[str, str]:
    if not isinstance(names, Mapping):
        raise InputError(f"Give each name by itself, as in {prefix}names.{letters[0]}=NAME.")
    by_lower_case = {letter.lower(): letter for letter in letters}
    for key in names:
        if str(key).lower() not in by_lower_case:
            raise InputError(
                f"{prefix}names.{key} is not an array that is read here. Write "
                f"{prefix}names.LETTER=NAME, where LETTER is one of {', '.join(letters)}."
            )
    return {by_lower_case[key.lower()]: str(name) for key, name in names.items() if name}
