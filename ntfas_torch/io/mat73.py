"""The variables of a MAT v7.3 file: HDF5, with the axes reversed and complex numbers as records."""

from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import h5py
import numpy as np

from ntfas_torch.io.variable import MAX_STRUCT_DEPTH, Variable, densify, join_parts

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OTHER_CLASSES = {"char": "text", "cell": "cell array", "function_handle": "function handle"}


def list_variables(stream: BinaryIO) -> Iterator[Variable]:
    """Read only the shape and class of each variable, and of each field of a struct."""
    return _list_group(h5py.File(stream, "r"), prefix="")


def _list_group(group: h5py.Group, prefix: str) -> Iterator[Variable]:
    for key in group:
        # "#refs#" holds the contents of cells. Other links than hard ones may leave the file.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        name, node = prefix + key, group[key]
        matlab_class = _class_of(node)
        is_group = isinstance(node, h5py.Group)
        if is_group and matlab_class == "struct" and name.count(".") < MAX_STRUCT_DEPTH:
            yield Variable(name, "struct")
            yield from _list_group(node, f"{name}.")
        elif matlab_class not in _NUMERIC_CLASSES:
            yield Variable(name, _OTHER_CLASSES.get(matlab_class, "object"))
        elif "MATLAB_empty" in node.attrs:  # its data are its shape
            yield Variable(name, "empty")
        elif is_group:
            shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
            yield Variable(name, shape=shape, load=partial(_load_sparse, node, shape))
        else:
            yield Variable(name, shape=node.shape[::-1], load=partial(_load, node))


def _class_of(node: h5py.HLObject) -> str:
    matlab_class = node.attrs.get("MATLAB_class", "")
    return matlab_class.decode("latin-1") if isinstance(matlab_class, bytes) else str(matlab_class)


def _load(dataset: h5py.Dataset) -> np.ndarray:
    # HDF5 would read zeros for data that were never written, and follow pointers to other files.
    if dataset.external or dataset.is_virtual or not dataset.id.get_storage_size():
        raise ValueError(f"the data of {dataset.name} are not in the file")
    is_complex = dataset.dtype.names == ("real", "imag")
    parts = [dataset.dtype["real"], dataset.dtype["imag"]] if is_complex else [dataset.dtype]
    if any(part.kind not in "biufc" for part in parts):
        raise ValueError(f"{dataset.name} does not hold the numbers that it declares")
    values = np.asarray(dataset[()]).T
    return join_parts(values["real"], values["imag"]) if is_complex else values


def _load_sparse(group: h5py.Group, shape: tuple[int, int]) -> np.ndarray:
    if "data" not in group:
        return np.zeros(shape)
    if max(group["data"].size, group["ir"].size) > shape[0] * shape[1]:
        raise ValueError(f"{group.name} declares more entries than it has room for")
    return densify(shape, *(_load(group[part]).ravel() for part in ("data", "ir", "jc")))
