"""The variables of a MAT file of level 5, which `save -v6` and `save -v7` write.

SciPy's reader is not used. It can list no struct without loading all of its fields, takes the
memory that a header asks for, and ends the process on some damaged files.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import BinaryIO

import numpy as np

from ntfas_torch.io.containers.mat5_stream import Block, Cursor
from ntfas_torch.io.containers.variable import (
    MAX_STRUCT_DEPTH,
    MAX_VARIABLES,
    Variable,
    densify,
    join_parts,
    shape_of_cells,
    unequal_cells,
)

HEADER_BYTES = 128

_MATRIX_TYPE, _COMPRESSED_TYPE = 14, 15
_CELL, _STRUCT, _SPARSE, _SINGLE, _OPAQUE = 1, 2, 5, 7, 17
_NUMERIC_CLASSES = range(5, 16)
_OTHER_CLASSES = {1: "cell array", 2: "struct array", 4: "text", 16: "function handle"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


def list_variables(stream: BinaryIO) -> Iterator[Variable]:
    """Read only the header of each variable, and of each field of a 1 x 1 struct."""
    stream.seek(HEADER_BYTES - 2)
    byte_order = "<" if stream.read(2) == b"IM" else ">"
    file_bytes = stream.seek(0, os.SEEK_END)
    start = HEADER_BYTES
    while start < file_bytes:
        stream.seek(start)
        element_type, size = np.frombuffer(stream.read(8), f"{byte_order}u4", 2).tolist()
        if element_type not in (_MATRIX_TYPE, _COMPRESSED_TYPE) or start + 8 + size > file_bytes:
            raise ValueError(f"no whole variable starts at byte {start}")
        block = Block(stream, byte_order, start + 8, size, element_type == _COMPRESSED_TYPE)
        cursor = Cursor(block)
        if block.compressed:
            cursor.read(8)  # the tag of the matrix inside
        yield from _list_matrix(cursor)
        start += 8 + size


def _read_header(cursor: Cursor) -> tuple[int, tuple[int, ...], str]:
    """An array's flags, shape and name."""
    flags = int(cursor.numbers()[0])
    # Strings, tables and other objects have no shape.
    shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, cursor.numbers(max_bytes=256)))
    return flags, shape, cursor.numbers().tobytes().decode("latin-1")


def _list_matrix(cursor: Cursor, field: str = "") -> Iterator[Variable]:
    flags, shape, own_name = _read_header(cursor)
    array_class, name = flags & 0xFF, field or own_name
    if not name:  # MATLAB's private store for the contents of objects
        return
    if array_class in _NUMERIC_CLASSES:
        load = partial(_load, cursor.block, cursor.position, flags, shape)
        yield Variable(name, shape=shape, load=load, is_real=not flags & _COMPLEX_FLAG)
    elif array_class == _CELL:
        yield _list_cells(cursor, name, shape)
    elif array_class == _STRUCT and shape == (1, 1) and name.count(".") < MAX_STRUCT_DEPTH:
        try:
            yield from list(islice(_list_fields(cursor, name), MAX_VARIABLES + 1))
        except ValueError:
            # Octave 7 writes wrong lengths for some fields. The variables after it may be sound.
            yield Variable(name, "damaged struct")
    else:
        yield Variable(name, _OTHER_CLASSES.get(array_class, "object"))


def _list_fields(cursor: Cursor, struct: str) -> Iterator[Variable]:
    width = int(cursor.numbers()[0])
    names = cursor.numbers().tobytes()
    for offset, size in zip(range(0, len(names), max(width, 1)), _members(cursor), strict=False):
        field = names[offset : offset + width].partition(b"\0")[0].decode("latin-1")
        if size:
            yield from _list_matrix(cursor, f"{struct}.{field}")
        else:
            yield Variable(f"{struct}.{field}", "empty")


def _members(cursor: Cursor) -> Iterator[int]:
    """Move to each field or cell in turn, and give its length in bytes."""
    start = cursor.position + -cursor.position % 8
    while True:
        cursor.skip_to(start)
        element_type, size = cursor.tag()
        if element_type != _MATRIX_TYPE:
            raise ValueError("a field or a cell is not an array")
        start = cursor.position + size
        yield size


def _list_cells(cursor: Cursor, name: str, cells: tuple[int, ...]) -> Variable:
    """Take the shape from the first cell. The others are compared when they are loaded."""
    start = cursor.position
    with suppress(ValueError, IndexError):
        if math.prod(cells) > 0 and next(_members(cursor)):
            flags, each, _ = _read_header(cursor)
            if flags & 0xFF in _NUMERIC_CLASSES:
                load = partial(_load_cells, cursor.block, start, name, cells, each)
                is_real = not flags & _COMPLEX_FLAG
                return Variable(name, "cells", shape_of_cells(cells, each), load, is_real)
    return Variable(name, "cell array")


def _load_cells(
    block: Block, position: int, name: str, cells: tuple[int, ...], each: tuple[int, ...]
) -> np.ndarray:
    cursor, matrices = Cursor(block), []
    cursor.skip_to(position)
    for size in islice(_members(cursor), math.prod(cells)):
        flags, shape, _ = _read_header(cursor) if size else (0, (), "")
        if flags & 0xFF not in _NUMERIC_CLASSES or shape != each:
            raise unequal_cells(name)
        matrices.append(_read_values(cursor, flags, shape))
    cursor.verify_checksum()
    return np.stack(matrices, -1).reshape(shape_of_cells(cells, each), order="F")


def _load(block: Block, position: int, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    cursor = Cursor(block)
    cursor.skip_to(position)
    values = _read_values(cursor, flags, shape)
    cursor.verify_checksum()
    return values


def _read_values(cursor: Cursor, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    max_bytes = 8 * math.prod(shape)
    indices = [cursor.numbers(max_bytes), cursor.numbers()] if flags & 0xFF == _SPARSE else []
    content, dtype = cursor.element(max_bytes)
    if indices and flags & _LOGICAL_FLAG and len(content) == indices[0].size:
        dtype = np.dtype("u1")  # MATLAB tags these as doubles, yet stores one byte for each
    stored = np.frombuffer(content, dtype)
    # Whole-valued doubles and singles are stored in the smallest integer type that holds them.
    values = stored.astype(np.float32 if flags & 0xFF == _SINGLE else np.float64)
    if flags & _COMPLEX_FLAG:
        values = join_parts(values, cursor.numbers(max_bytes).reshape(values.shape))
    return densify(shape, values, *indices) if indices else values.reshape(shape, order="F")
