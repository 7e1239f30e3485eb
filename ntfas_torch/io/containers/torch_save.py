"""The tensors in a file from `torch.save`, which may hold no other objects."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers.variable import MAX_ELEMENTS, MAX_STRUCT_DEPTH, Variable
from ntfas_torch.io.torch_load import load_plain

_MAX_BYTES = 16 * MAX_ELEMENTS  # torch loads all of a file or nothing
_CHUNK_BYTES = 2**20


def is_one(stream: BinaryIO) -> bool:
    """Whether a zip archive was written by `torch.save`."""
    return any(name.endswith("/data.pkl") for name in zipfile.ZipFile(stream).namelist())


def list_variables(stream: BinaryIO, path: Path) -> Iterator[Variable]:
    """A dictionary is taken as a struct. Anything else is named after the file."""
    _verify(zipfile.ZipFile(stream), path)
    stream.seek(0)
    try:
        content = load_plain(stream)
    except pickle.UnpicklingError as error:
        found = re.search(r"GLOBAL (\S+)", str(error))
        raise InputError(
            f"{path} holds {found[1] if found else 'objects'}, which only running code from the "
            "file could load. Save plain tensors, as in torch.save({'H': torch.as_tensor(H)}, "
            "'file.pt'), or use numpy.savez."
        ) from None
    for name, value in content.items() if isinstance(content, Mapping) else [(path.stem, content)]:
        yield from _list_value(str(name), value, MAX_STRUCT_DEPTH)


def _verify(archive: zipfile.ZipFile, path: Path) -> None:
    """Compare the checksums, which torch writes but does not read."""
    if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
        raise InputError(
            f"{path} is above the limit of {_MAX_BYTES // 2**30} GiB for a file from torch.save. "
            "Save only the tensors that are needed."
        )
    if any(member.CRC for member in archive.infolist()):  # they can be switched off
        for member in archive.infolist():
            if member.external_attr & 0x10:  # torch would skip its data, and leave memory as it is
                raise ValueError(f"{member.filename} is marked as a folder")
            with archive.open(member) as content:
                while content.read(_CHUNK_BYTES):
                    pass


def _list_value(name: str, value: Any, depth: int) -> Iterator[Variable]:
    if _is_dense(value):
        load = partial(_as_numpy, value)
        yield Variable(name, shape=tuple(value.shape), load=load, is_real=not value.is_complex())
    elif isinstance(value, list) and _are_equal_tensors(value):
        yield Variable(
            name,
            "list",
            (len(value), *value[0].shape),
            lambda: np.stack([_as_numpy(item) for item in value]),
            is_real=not any(item.is_complex() for item in value),
        )
    elif depth and (fields := _fields(value)):
        for key, item in fields.items():
            yield from _list_value(f"{name}.{key}", item, depth - 1)
    else:
        yield Variable(name, "sparse tensor" if isinstance(value, Tensor) else type(value).__name__)


def _fields(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return dict(enumerate(value))
    return value if isinstance(value, Mapping) else {}


def _is_dense(value: Any) -> bool:
    return (
        isinstance(value, Tensor)
        and value.layout == torch.strided
        and not (value.is_meta or value.is_quantized or value.is_nested)
    )


def _are_equal_tensors(items: list[Any]) -> bool:
    return all(map(_is_dense, items)) and len({item.shape for item in items}) == 1


def _as_numpy(tensor: Tensor) -> np.ndarray:
    if tensor.is_complex() or tensor.is_floating_point():  # NumPy lacks the smallest types
        least = torch.complex64 if tensor.is_complex() else torch.float32
        tensor = tensor.to(least) if tensor.dtype.itemsize < least.itemsize else tensor
    return tensor.numpy(force=True)
