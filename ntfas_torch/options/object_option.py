"""Python objects among the options, where the command line would name a file or a `_target_`."""

import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType
from typing import Any, Self

import numpy as np

from ntfas_torch.options.fingerprint import Fingerprint

UNCERTAIN = "?"
"""Ends the digest of an object that may act differently although its digest is the same."""
_DEEPEST = 8


class ObjectOption(str):
    """An object's name, which is what records and tables show, with the object as `value`.

    Attributes:
        digest: tells a run whether it is given the same object again. Its first part is what
            earlier releases recorded, which misses much. A `Fingerprint` follows after a slash.
    """

    value: Any
    digest: str

    @classmethod
    def of(cls, value: Any) -> Self:
        named = value if hasattr(value, "__qualname__") else type(value)
        given = cls(f"{named.__module__}.{named.__qualname__}")
        given.value = value
        given.digest = hashlib.sha256(b"\0".join(_content(value, _DEEPEST))).hexdigest()[:16]
        whole = Fingerprint(value)
        # The first part says all about a plain object of the package, such as a schedule.
        is_plain = str(given).startswith("ntfas_torch.") and not callable(value)
        if whole.has_own_code or not is_plain:
            given.digest += f"/{whole.digest}{'' if whole.is_complete else UNCERTAIN}"
        return given


def extends_digest(old: Any, new: Any) -> bool:
    """Whether `new` is a digest of today that agrees with all that an earlier release has stored.

    Either may be a phrase that ends in the digest.
    """
    match = re.fullmatch(r"((?:.* )?(\S+))/[0-9a-f]{16}\??", str(new))
    return match is not None and old in match.groups()


def _content(value: Any, depth: int) -> Iterator[bytes]:
    """The bytes behind the digests in stored runs. Changing them would keep those from resuming."""
    if hasattr(value, "detach"):
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray | np.generic):
        yield np.ascontiguousarray(value).tobytes()
    elif isinstance(value, str | bytes | int | float | complex | None):
        yield repr(value).encode()
    elif depth:
        for part in _parts(value):
            yield from _content(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        closure = inspect.getclosurevars(value)
        numbers = [each for each in closure.globals.values() if isinstance(each, int | float)]
        return [value.__code__, value.__defaults__, closure.nonlocals, numbers]
    if inspect.isclass(value):
        # A library's classes are known by their names. They live in a package, unlike a script's.
        if "." in value.__module__ or value.__module__ == "builtins":
            return [value.__qualname__]
        own = [each for name, each in vars(value).items() if callable(each) or name[0] != "_"]
        return [*own, *value.__bases__]
    state = {} if inspect.ismodule(value) else getattr(value, "__dict__", {})
    # What an object caches as it works must not count.
    kept = [
        each
        for name, each in state.items()
        if name in ("_parameters", "_buffers", "_modules")
        or not (
            name[0] == "_"
            or name == "training"
            or hasattr(getattr(type(value), name, None), "attrname")
        )
    ]
    return [type(value), *kept]
