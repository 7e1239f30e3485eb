"""The one reader beneath frames, schedules and channels: find a variable by name, then load it."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.io.containers.formats import list_variables
from ntfas_torch.io.containers.variable import (
    ALWAYS_BELIEVED_ELEMENTS,
    FORMAT_VERSION,
    MAX_ELEMENTS_PER_BYTE,
    MAX_VARIABLES,
    VERSION_VARIABLE,
    Variable,
    check_size,
)

_MOST_LISTED = 40


@contextmanager
def open_arrays(
    path: Path | str, letters: Sequence[str], names: Mapping[str, str] | None, prefix: str
) -> Iterator["ArrayFile"]:
    """Open a `.npz` or MAT file in which the arrays called `letters` are wanted.

    `names` maps some of the letters to the file's own names. `prefix` is what stands before the
    options on this command line, such as "channel." in `channel.names.H`.
    """
    path = expand_home(path)
    mapped = _mapped_names(letters, names or {}, prefix)
    try:
        if path.exists() and not path.is_file():  # opening a pipe would wait for ever
            raise InputError(f"{path} is a folder or a device. Name a .npz or .mat file.")
        stream = path.open("rb")
    except OSError as error:
        raise InputError(
            f"Cannot read {path.absolute()}: {error.strerror}. Check the path."
        ) from error
    with stream, ExitStack() as cleanup:
        try:
            yield ArrayFile(path, stream, cleanup, mapped, prefix)
        except MemoryError as error:
            raise InputError(
                f"{path} does not fit in memory. Split the data into several files."
            ) from error


class ArrayFile:
    """The variables of an open file, looked up by the paper's letters."""

    def __init__(
        self, path: Path, stream: BinaryIO, cleanup: ExitStack, mapped: dict[str, str], prefix: str
    ) -> None:
        self.path = path
        self.prefix = prefix
        self.mapped = mapped
        self._home = ""  # the struct in which the main array was found
        with self._parsing():
            self.format, listing = list_variables(stream, path, cleanup)
            self._variables = list(islice(listing, MAX_VARIABLES + 1))
        if len(self._variables) > MAX_VARIABLES:
            raise InputError(
                f"{path} has more than {MAX_VARIABLES:,} variables. Save only the ones needed."
            )
        version = self.marker(VERSION_VARIABLE)
        if version is not None and version > FORMAT_VERSION:
            raise InputError(
                f"{path} is in format {version:g} of ntfas-torch, and this release reads up to "
                f"format {FORMAT_VERSION}. Upgrade ntfas-torch."
            )

    def find(self, letter: str, *, beside_main: bool = False) -> Variable | None:
        """The array that stands for `letter`, at the top of the file or in a struct.

        With `beside_main`, only the place of the main array is searched, unless a name is mapped.
        """
        wanted = self.mapped.get(letter, letter)
        matches = [variable for variable in self._called(wanted) if variable.load]
        if letter not in self.mapped:
            taken = set(self.mapped.values())
            matches = [
                match
                for match in matches
                if not any(_has_name(match.name, name) for name in taken)
                and (match.struct == self._home or not beside_main)
            ]
        elif not matches:
            raise self.missing(letter)
        elif in_full := [match for match in matches if match.name == wanted]:
            matches = in_full

        exact = [match for match in matches if _has_name(match.name, wanted)] or matches
        near = [match for match in matches if match.struct == self._home] or matches
        best = [match for match in exact if match in near] or exact + near
        if len(best) > 1:
            raise InputError(
                f"In {self.path}, {letter} could be {' or '.join(map(str, best[:_MOST_LISTED]))}. "
                f"Say which, as in {self.prefix}names.{letter}={best[0].name}."
            )
        return best[0] if best else None

    def require(self, letter: str, *, main: bool = False) -> Variable:
        """Like `find`, but it must exist. Later searches prefer the place of the `main` array."""
        variable = self.find(letter)
        if variable is None:
            raise self.missing(letter)
        if main:
            self._home = variable.struct
        return variable

    def missing(self, *letters: str) -> InputError:
        """The error for a file that has none of the arrays `letters`."""
        wanted = [self.mapped.get(letter, letter) for letter in letters]
        listing = ", ".join(map(str, self._variables[:_MOST_LISTED])) or "no variables"
        if len(self._variables) > _MOST_LISTED:
            listing += f" and {len(self._variables) - _MOST_LISTED} more"
        options = " or ".join(f"{self.prefix}names.{letter}=NAME" for letter in letters)
        mend = f"If it goes by another name, give {options}."
        for namesake in (variable for name in wanted for variable in self._called(name)):
            if namesake.kind == "cell array":
                mend += f" Join cells into one array first, as in cat(3, {namesake.name}{{:}})."
        if any(variable.kind == "pickled object" for variable in self._variables):
            mend += " Pickles are never loaded: give numpy.savez each array by itself."
        return InputError(
            f"{self.path} has no array of numbers called {' or '.join(wanted)}. "
            f"It has {listing}. {mend}"
        )

    def check(self, variable: Variable) -> None:
        """Refuse an array that is empty or too large, going by its header."""
        what = f"{variable.name} in {self.path}"
        check_size(what, variable.shape)
        if min(variable.shape, default=1) < 1:
            raise InputError(f"{what} is empty: its shape is {variable.shape}. Save it with data.")
        room = MAX_ELEMENTS_PER_BYTE * self.path.stat().st_size
        if math.prod(variable.shape) > max(room, ALWAYS_BELIEVED_ELEMENTS):
            raise InputError(
                f"{what} declares the shape {variable.shape}, more than so small a file can hold. "
                "Save the file again, with full matrices in place of sparse ones."
            )

    def load(self, variable: Variable) -> np.ndarray:
        """The values, in the shape that MATLAB or NumPy shows."""
        assert variable.load is not None
        self.check(variable)
        with self._parsing():
            return variable.load()

    def marker(self, name: str) -> float | None:
        """A number that ntfas-torch left in a file of its own."""
        for variable in self._variables:
            if variable.name == name and variable.load and math.prod(variable.shape) == 1:
                return float(self.load(variable).real.item())
        return None

    def _called(self, name: str) -> list[Variable]:
        return [found for found in self._variables if _has_name(found.name.lower(), name.lower())]

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        # On damaged bytes zipfile, zlib, NumPy and h5py raise a dozen unrelated types.
        except Exception as error:
            raise InputError(
                f"{self.path} is damaged or cut short ({error}). Copy or save it again."
            ) from error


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
