"""The variables of a NumPy `.npz` archive."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from ntfas_torch.io.containers.variable import Variable

_OTHER_KINDS = {"O": "pickled object", "U": "text", "S": "text", "V": "record array"}


def list_variables(stream: BinaryIO) -> Iterator[Variable]:
    """Read only the header of each member."""
    archive = zipfile.ZipFile(stream)
    for member in archive.infolist():
        with archive.open(member) as content:
            if not member.filename.endswith(".npy"):
                yield Variable(member.filename, "not an array")
                continue
            is_first_version = npy.read_magic(content) == (1, 0)
            shape, _, dtype = (
                npy.read_array_header_1_0(content)
                if is_first_version
                else npy.read_array_header_2_0(content)
            )
            declared_bytes = content.tell() + math.prod(shape) * dtype.itemsize
        name = member.filename.removesuffix(".npy")
        if dtype.kind in "biufc":
            yield Variable(name, shape=shape, load=partial(_load, archive, member, declared_bytes))
        else:
            yield Variable(name, _OTHER_KINDS.get(dtype.kind, str(dtype)))


def _load(archive: zipfile.ZipFile, member: zipfile.ZipInfo, declared_bytes: int) -> np.ndarray:
    # zipfile compares the checksum only when a member is read to its very end.
    if declared_bytes != member.file_size:
        raise ValueError(f"the header of {member.filename} does not match its length")
    with archive.open(member) as content:
        return npy.read_array(content, allow_pickle=False)
