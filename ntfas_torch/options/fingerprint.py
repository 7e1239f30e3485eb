"""A digest of a Python object's code and state, which is the same in every process.

A pickle would not do: it differs between processes, and it holds a class by its name alone.
"""

import dis
import hashlib
import inspect
import os
import random
import sys
import sysconfig
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np
import torch

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_PLAIN = (str, bytes, int, float, complex, type(None), range, torch.dtype, torch.device, np.dtype)
_ARRAY_FILES = (".npy", ".npz", ".mat", ".h5", ".pt", ".pth", ".ckpt")
_MODULE_STATE = ("_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks")
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]) + os.sep)
_MOST_OBJECTS = 10**6


class Fingerprint:
    """Visits all that an object holds, and all of the user's code that it can reach.

    The classes and functions of libraries are known by their names.

    Attributes:
        digest: of all that was visited.
        generators: the generators of random numbers that were found.
        is_complete: false if it holds a generator, or a thing that cannot be read, such as an
            open file. An equal digest then does not prove that the object will act the same.
        has_own_code: whether any of the user's code was found.
    """

    def __init__(self, value: Any) -> None:
        self.generators: list[Any] = []
        self.is_complete, self.has_own_code = True, False
        # `seen` keeps the objects alive, so that none of their ids is used again.
        seen: dict[int, tuple[int, Any]] = {}
        digest, waiting = hashlib.sha256(), [value]
        while waiting and len(seen) < _MOST_OBJECTS:
            each = waiting.pop()
            if isinstance(each, (*_PLAIN, os.PathLike)):
                digest.update(_plain_bytes(each) + b"\0")
            elif id(each) in seen:
                digest.update(b"#%d" % seen[id(each)][0])
            else:
                if not isinstance(each, tuple | frozenset):  # Python may share equal ones, or not
                    seen[id(each)] = len(seen), each
                try:
                    parts = self._parts(each)
                except Exception:  # a foreign object may raise anything when it is looked into
                    self.is_complete, parts = False, [type(each)]
                digest.update(b"(%d" % len(parts))
                waiting += parts
        self.is_complete &= not waiting and not self.generators
        self.digest = digest.hexdigest()[:16]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, GENERATORS):
            self.generators.append(value)
            return [type(value)]
        if isinstance(value, torch.Tensor):
            dense = value.detach().to_dense().cpu().resolve_conj().resolve_neg()
            entries = dense.flatten().contiguous().view(torch.uint8).numpy()
            return [value.dtype, *value.shape, hashlib.sha256(entries.data).digest()]
        if isinstance(value, np.ndarray | np.generic):
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return [value.dtype, *value.shape, content]
        if type(value) in (list, tuple, deque):
            return list(value)
        if isinstance(value, set | frozenset):  # whose order differs between processes
            return sorted(value, key=lambda each: Fingerprint(each).digest)
        if type(value) is dict:
            return [part for pair in value.items() for part in pair]
        if isinstance(value, ModuleType | type):
            return self._namespace(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, weakref.ref):  # as a recurrent network keeps
            return [value()]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
            return [value.__func__, getattr(value, "__self__", None)]
        if isinstance(value, MemberDescriptorType) or inspect.isbuiltin(value):
            return [value.__name__, getattr(value, "__self__", None)]
        return _instance(value)

    def _namespace(self, value: ModuleType | type) -> list[Any]:
        """A class or a module."""
        is_class = isinstance(value, type)
        if is_library(value.__module__ if is_class else value.__name__):
            return [value.__name__]
        self.has_own_code = True
        members = {
            name: each
            for name, each in vars(value).items()
            if not name.startswith(("__", "_abc_")) or _is_written_by_hand(each)
        }
        return [members, getattr(value, "__bases__", ())]

    def _function(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        if _is_library_file(code.co_filename):
            wrapped = getattr(function, "__wrapped__", None)
            return [function.__qualname__, wrapped or _closure(function)]
        self.has_own_code = True
        used = {name: function.__globals__.get(name) for name in sorted(set(_global_names(code)))}
        return [code, function.__defaults__, function.__kwdefaults__, _closure(function), used]


def is_library(module: str) -> bool:
    """Whether a module belongs to Python, to this package, or to an installed library."""
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None)
    return top in sys.stdlib_module_names or (top != "__main__" and _is_library_file(file or ""))


def _is_library_file(file: str) -> bool:
    return file.startswith((*_LIBRARY_FOLDERS, "<frozen")) or "-packages" + os.sep in file


def _is_written_by_hand(member: Any) -> bool:
    """Whether it is a special method, and not one that `dataclass` has generated."""
    code = getattr(inspect.unwrap(member), "__code__", None) if callable(member) else None
    return code is not None and not code.co_qualname.startswith("__create_fn__")


def _plain_bytes(value: Any) -> bytes:
    if isinstance(value, bytes):
        return value
    text = os.fsdecode(value) if isinstance(value, os.PathLike) else value
    content = b""
    if isinstance(text, str) and text.endswith(_ARRAY_FILES) and os.path.isfile(text):  # noqa: PTH113
        with Path(text).open("rb") as stream:  # the object may read it later
            content = hashlib.file_digest(stream, "sha256").digest()
    return ascii(text).encode() + content


def _closure(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _global_names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _instance(value: Any) -> list[Any]:
    """Its class and state. `__reduce_ex__` gives what is kept in C, and raises if it cannot."""
    kind = type(value)
    attributes = getattr(value, "__dict__", {})
    if "__wrapped__" in attributes:  # such as a function with a cache
        return [kind, attributes["__wrapped__"]]
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [kind, reduced]
    arguments, state, items, pairs = [*reduced, None, None, None][1:5]
    if isinstance(state, Mapping):
        state = {
            # The hooks of a module are numbered in the order in which the process has made them.
            name: list(each.values()) if "_hooks" in name and isinstance(each, dict) else each
            for name, each in {**state, **attributes}.items()
            if _decides_results(kind, name)
        }
    return [kind, arguments, state, list(items or ()), list(pairs or ())]


def _decides_results(kind: type, name: str) -> bool:
    """False for what an object computes from its other attributes, and for a module's mode."""
    if isinstance(getattr(kind, name, None), cached_property):
        return False
    if name == "training":
        return not issubclass(kind, torch.nn.Module)
    is_ours = kind.__module__.startswith("ntfas_torch.")
    return not (is_ours and name.startswith("_")) or name in _MODULE_STATE
