"""The variables of a MAT file of level 5, which `save -v6` and `save -v7` write.

SciPy's reader is not used. It can list no struct without loading all of its fields, takes the
memory that a header asks for, and ends the process on some damaged files.
"""

import math
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import BinaryIO

import numpy as np

from ntfas_torch.io.containers.variable import (
    MAX_STRUCT_DEPTH,
    MAX_VARIABLES,
    Variable,
    densify,
    join_parts,
)

HEADER_BYTES = 128

# An element's type says how its numbers are stored. An array's class says what they are.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1"}
_MATRIX_TYPE, _COMPRESSED_TYPE = 14, 15
_STRUCT, _SPARSE, _SINGLE, _OPAQUE = 2, 5, 7, 17
_NUMERIC_CLASSES = range(5, 16)
_OTHER_CLASSES = {1: "cell array", 2: "struct array", 4: "text", 16: "function handle"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

_CHUNK_BYTES = 2**20
_MAX_HEADER_BYTES = 2**23  # of a name, a shape, or all the field names of a struct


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
        block = _Block(stream, byte_order, start + 8, size, element_type == _COMPRESSED_TYPE)
        cursor = _Cursor(block)
        if block.compressed:
            cursor.read(8)  # the tag of the matrix inside
        yield from _list_matrix(cursor)
        start += 8 + size


@dataclass(frozen=True)
class _Block:
    """The stretch of the file that holds one top-level variable."""

    stream: BinaryIO
    byte_order: str
    start: int
    size: int
    compressed: bool

    def chunks(self) -> Iterator[bytes]:
        inflater = zlib.decompressobj()
        for offset in range(0, self.size, _CHUNK_BYTES):
            self.stream.seek(self.start + offset)
            stored = self.stream.read(min(_CHUNK_BYTES, self.size - offset))
            if not self.compressed:
                yield stored
                continue
            while not inflater.eof and (chunk := inflater.decompress(stored, _CHUNK_BYTES)):
                yield chunk
                stored = inflater.unconsumed_tail
        if self.compressed and not inflater.eof:
            raise ValueError("compressed data end before their checksum")


class _Cursor:
    """Reads forwards through a block, taking memory only for bytes that are really there."""

    def __init__(self, block: _Block) -> None:
        self.block = block
        self.position = 0
        self._chunks = block.chunks()
        self._unread = memoryview(b"")

    def read(self, count: int) -> bytes:
        return b"".join(self._advance(count))

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a variable is longer than it declares")
        for _ in self._advance(position - self.position):
            pass

    def verify_checksum(self) -> None:
        if self.block.compressed:
            for _ in self._chunks:
                pass

    def tag(self) -> list[int]:
        """The two words that start an element: as a rule, its type and its length."""
        return np.frombuffer(self.read(8), f"{self.block.byte_order}u4").tolist()

    def numbers(self, max_bytes: int = _MAX_HEADER_BYTES) -> np.ndarray:
        """Read one element, flat and in the type in which it is stored."""
        return np.frombuffer(*self.element(max_bytes))

    def element(self, max_bytes: int) -> tuple[bytes, np.dtype]:
        self.skip_to(self.position + -self.position % 8)  # elements start on 8-byte boundaries
        word = f"{self.block.byte_order}u4"
        # An element of up to four bytes packs its length into the same word as its type.
        size, element_type = divmod(np.frombuffer(self.read(4), word).item(), 2**16)
        size = size or np.frombuffer(self.read(4), word).item()
        if element_type not in _TYPES or size > max_bytes:
            raise ValueError("an element has an impossible type or length")
        return self.read(size), np.dtype(self.block.byte_order + _TYPES[element_type])

    def _advance(self, count: int) -> Iterator[memoryview]:
        while count:
            if not self._unread:
                self._unread = memoryview(next(self._chunks, b""))
            if not self._unread:
                raise ValueError("a variable is shorter than it declares")
            piece, self._unread = self._unread[:count], self._unread[count:]
            count -= len(piece)
            self.position += len(piece)
            yield piece


def _list_matrix(cursor: _Cursor, field: str = "") -> Iterator[Variable]:
    flags = int(cursor.numbers()[0])
    array_class = flags & 0xFF
    # Strings, tables and other objects have no shape.
    shape = () if array_class == _OPAQUE else tuple(map(int, cursor.numbers(max_bytes=256)))
    own_name = cursor.numbers().tobytes().decode("latin-1")
    name = field or own_name
    if not name:  # MATLAB's private store for the contents of objects
        return
    if array_class in _NUMERIC_CLASSES:
        load = partial(_load, cursor.block, cursor.position, flags, shape)
        yield Variable(name, shape=shape, load=load)
    elif array_class == _STRUCT and shape == (1, 1) and name.count(".") < MAX_STRUCT_DEPTH:
        try:
            yield from list(islice(_list_fields(cursor, name), MAX_VARIABLES + 1))
        except ValueError:
            # Octave 7 writes wrong lengths for some fields. The variables after it may be sound.
            yield Variable(name, "damaged struct")
    else:
        yield Variable(name, _OTHER_CLASSES.get(array_class, "object"))


def _list_fields(cursor: _Cursor, struct: str) -> Iterator[Variable]:
    width = int(cursor.numbers()[0])
    names = cursor.numbers().tobytes()
    next_field = cursor.position + -cursor.position % 8
    for offset in range(0, len(names), max(width, 1)):
        field = names[offset : offset + width].partition(b"\0")[0].decode("latin-1")
        cursor.skip_to(next_field)
        element_type, size = cursor.tag()
        if element_type != _MATRIX_TYPE:
            raise ValueError(f"a field of {struct!a} is not an array")
        next_field = cursor.position + size
        if size:
            yield from _list_matrix(cursor, f"{struct}.{field}")
        else:
            yield Variable(f"{struct}.{field}", "empty")


def _load(block: _Block, position: int, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    cursor = _Cursor(block)
    cursor.skip_to(position)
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
    cursor.verify_checksum()
    return densify(shape, values, *indices) if indices else values.reshape(shape, order="F")
