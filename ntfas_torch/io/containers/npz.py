"""The variables of a NumPy `.npz` archive, and the one of a `.npy` file."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ntfas_torch.io.containers.variable import Variable

_OTHER_KINDS = {"O": "pickled object", "U": "text", "S": "text", "V": "record array"}


def list_variables(stream: BinaryIO) -> Iterator[Variable]:
    """Read only the header of each member."""
    archive = zipfile.ZipFile(stream)
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            yield _describe(name, partial(archive.open, member), member.file_size)
        else:
            yield Variable(member.filename, "not an array")


def list_single(stream: BinaryIO, name: str) -> Iterator[Variable]:
    """Read only the header of a `.npy` file, whose array has no name of its own."""

    @contextmanager
    def rewound() -> Iterator[BinaryIO]:
        stream.seek(0)
        yield stream

    yield _describe(name, rewound, stream.seek(0, os.SEEK_END))


def _describe(
    name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]], stored_bytes: int
) -> Variable:
    with opened() as content:
        is_first_version = npy.read_magic(content) == (1, 0)
        shape, _, dtype = (
            npy.read_array_header_1_0(content)
            if is_first_version
            else npy.read_array_header_2_0(content)
        )
        declared_bytes = content.tell() + math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biufc":
        return Variable(name, _OTHER_KINDS.get(dtype.kind, str(dtype)))

    def load() -> np.ndarray:
        # zipfile compares the checksum only when a member is read to its very end.
        if declared_bytes != stored_bytes:
            raise ValueError(f"the header of {name}.npy does not match its length")
        with opened() as content:
            return npy.read_array(content, allow_pickle=False)

    return Variable(name, shape=shape, load=load, is_real=dtype.kind != "c")
