"""A script that reads one MAT v7.3 file for `mat73.py`, in a process of its own.

It imports nothing from the package, which would load torch. It first prints the file's variables
as a line of JSON. Then, for each dataset named on a line of its input, it prints the type and shape
as a line of JSON, followed by the bytes of the real part and of the imaginary part, if any.
"""

import faulthandler
import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import h5py
import numpy as np

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OTHER_CLASSES = {"char": "text", "cell": "cell array", "function_handle": "function handle"}

_BASE_SECONDS = 60
_SLOWEST_BYTES_PER_SECOND = 2**20
_BASE_MEMORY_BYTES = 2**29


def serve(path: str, max_variables: int, max_depth: int) -> None:
    with _bounded(data_bytes=0):
        file = h5py.File(path, "r", locking=False)  # locks fail on many cluster file systems
        _reply(variables=list(islice(_list_group(file, "", max_depth), max_variables)))
    for line in sys.stdin:
        name, max_elements = json.loads(line)
        with _bounded(data_bytes=16 * max_elements):
            load = _load_cells if h5py.check_ref_dtype(file[name].dtype) else _load
            parts = load(file[name], max_elements)
            _reply(parts=[(part.dtype.str, part.shape) for part in parts])
            for part in parts:
                sys.stdout.buffer.write(part.tobytes())
            sys.stdout.buffer.flush()


@contextmanager
def _bounded(data_bytes: int) -> Iterator[None]:
    """End a loop that damage has sent HDF5 into, before it takes all time or memory."""
    if sys.platform == "linux":
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        soft = _BASE_MEMORY_BYTES + 4 * data_bytes
        if hard == resource.RLIM_INFINITY or soft < hard:
            resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
    seconds = _BASE_SECONDS + data_bytes / _SLOWEST_BYTES_PER_SECOND
    faulthandler.dump_traceback_later(seconds, exit=True)  # fires even while C code holds the GIL
    yield
    faulthandler.cancel_dump_traceback_later()


def _reply(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _list_group(group: h5py.Group, prefix: str, depth: int) -> Iterator[tuple]:
    """The name, kind and shape of each variable, whether it is real, and the shape of its cells."""
    for key in group:
        # "#refs#" holds the contents of cells. Other links than hard ones may leave the file.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        name, node = prefix + key, group[key]
        matlab_class, is_group = _class_of(node), isinstance(node, h5py.Group)
        if is_group and matlab_class == "struct" and depth:
            yield from _list_group(node, f"{name}.", depth - 1)
        elif matlab_class == "cell" and (first := _first_matrix(node)) is not None:
            yield name, "cells", first.shape[::-1], _is_real(first), node.shape[::-1]
        elif matlab_class not in _NUMERIC_CLASSES:
            yield name, _OTHER_CLASSES.get(matlab_class, "object"), ()
        elif "MATLAB_empty" in node.attrs:  # its data are its shape
            yield name, "empty", ()
        elif is_group:
            shape = (int(node.attrs["MATLAB_sparse"]), int(node["jc"].size) - 1)
            is_real = "data" not in node or _is_real(node["data"])
            yield name, "sparse" if "data" in node else "zeros", shape, is_real
        else:
            yield name, "array", node.shape[::-1], _is_real(node)


def _class_of(node: h5py.HLObject) -> str:
    stated = node.attrs.get("MATLAB_class", "")
    return stated.decode("latin-1") if isinstance(stated, bytes) else str(stated)


def _is_real(dataset: h5py.Dataset) -> bool:
    return dataset.dtype.kind in "biuf"


def _is_matrix(node: h5py.HLObject) -> bool:
    is_full = isinstance(node, h5py.Dataset) and "MATLAB_empty" not in node.attrs
    return is_full and _class_of(node) in _NUMERIC_CLASSES


def _first_matrix(cells: h5py.HLObject) -> h5py.Dataset | None:
    with suppress(Exception):  # an odd cell array must not keep the other variables from being read
        first = cells.file[cells[(0,) * cells.ndim]]
        return first if _is_matrix(first) and not cells.external else None
    return None


def _load_cells(cells: h5py.Dataset, max_elements: int) -> list[np.ndarray]:
    """The parts of all cells, stacked. There are none if the cells differ."""
    file, first, loaded = cells.file, _first_matrix(cells), []
    for reference in cells[()].flat:
        cell = file[reference]
        if first is None or not _is_matrix(cell) or cell.shape != first.shape:
            return []
        loaded.append(_load(cell, max_elements // cells.size))
    if any(len(parts) == 2 for parts in loaded):  # MATLAB drops an imaginary part of zeros
        loaded = [[*parts, np.zeros_like(parts[0])][:2] for parts in loaded]
    return [np.stack(part) for part in zip(*loaded, strict=True)]


def _load(dataset: h5py.Dataset, max_elements: int) -> list[np.ndarray]:
    if dataset.size > max_elements or dataset.external or not _is_all_stored(dataset):
        raise ValueError(f"the data that {dataset.name} declares are not in the file")
    is_complex = dataset.dtype.names == ("real", "imag")
    types = [dataset.dtype["real"], dataset.dtype["imag"]] if is_complex else [dataset.dtype]
    if any(dtype.kind not in "biufc" for dtype in types):
        raise ValueError(f"{dataset.name} does not hold the numbers that it declares")
    values = np.asarray(dataset[()])
    return [values["real"], values["imag"]] if is_complex else [values]


def _is_all_stored(dataset: h5py.Dataset) -> bool:
    """HDF5 silently reads zeros for data that it does not find."""
    if dataset.chunks is None:
        return dataset.id.get_storage_size() > 0
    counts = (math.ceil(n / chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() == math.prod(counts)


if __name__ == "__main__":
    try:
        serve(sys.argv[1], *map(int, sys.argv[2:]))
    except Exception as error:
        _reply(error=str(error) or type(error).__name__)
