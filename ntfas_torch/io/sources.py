"""One file or several, listed as one set of variables."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.io.containers.formats import list_variables
from ntfas_torch.io.containers.variable import MAX_VARIABLES, Variable

Paths = Path | str | Sequence[Path | str]

MAX_FILES = 16


def split_paths(paths: Paths) -> list[Path]:
    """The files meant by a path, a list of paths, or the text "[A,B]" if no file has that name."""
    if isinstance(paths, str) and paths.startswith("[") and paths.endswith("]"):
        is_file = os.path.lexists(paths)
        paths = [paths] if is_file else [part.strip(" '\"") for part in paths[1:-1].split(",")]
    listed = [paths] if isinstance(paths, str) or not isinstance(paths, Sequence) else paths
    if not 1 <= len(listed) <= MAX_FILES or "" in listed:
        raise InputError(f"Name 1 to {MAX_FILES} files, as in [H.npy,G.npy].")
    texts = (os.fspath(path) if isinstance(path, os.PathLike) else str(path) for path in listed)
    return list(dict.fromkeys(map(expand_home, texts)))


def open_file(path: Path) -> BinaryIO:
    try:
        if path.exists() and not path.is_file():  # opening a pipe would wait for ever
            raise InputError(f"{path} is a folder or a device. Name a .npz or .mat file.")
        return path.open("rb")
    except OSError as error:
        raise InputError(
            f"Cannot read {path.absolute()}: {error.strerror}. Check the path."
        ) from error


def list_files(streams: dict[Path, BinaryIO], cleanup: ExitStack) -> tuple[str, list[Variable]]:
    """The files' formats and variables. Of several files, each is a struct named by its stem."""
    formats, variables = [], []
    stems = [path.stem for path in streams]
    for number, (path, stream) in enumerate(streams.items(), 1):
        with parsing(path):
            file_format, listing = list_variables(stream, path, cleanup)
            found = list(islice(listing, MAX_VARIABLES + 1))
        if len(found) > MAX_VARIABLES:
            raise InputError(
                f"{path} has more than {MAX_VARIABLES:,} variables. Save only the ones needed."
            )
        if stems.count(path.stem) > 1:
            struct = f"file{number}."
        elif len(streams) > 1 and [variable.name for variable in found] != [path.stem]:
            struct = f"{path.stem}."
        else:
            struct = ""
        formats.append(file_format)
        variables += [replace(one, name=struct + one.name, path=path) for one in found]
    return ", ".join(dict.fromkeys(formats)), variables


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file raises into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    # On damaged bytes zipfile, zlib, NumPy, torch and h5py raise a dozen unrelated types.
    except Exception as error:
        raise InputError(
            f"{path} is damaged or cut short ({error}). Copy or save it again."
        ) from error
