"""Python objects among the options, where the command line would name a file or a `_target_`."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType
from typing import Any, Self

import numpy as np

_DEEPEST = 8


class ObjectOption(str):
    """An object's name, which is what records and tables show, with the object as `value`.

    Attributes:
        digest: of its code and state, by which a run tells whether it is given the same again.
    """

    value: Any
    digest: str

    @classmethod
    def of(cls, value: Any) -> Self:
        named = value if hasattr(value, "__qualname__") else type(value)
        given = cls(f"{named.__module__}.{named.__qualname__}")
        given.value = value
        given.digest = hashlib.sha256(b"\0".join(_content(value, _DEEPEST))).hexdigest()[:16]
        return given


def _content(value: Any, depth: int) -> Iterator[bytes]:
    """Bytes that are the same in every process. Pickles are not, and a source may be missing."""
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
