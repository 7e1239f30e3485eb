"""The elements of a MAT file of level 5, read forwards through its compressed blocks."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

# An element's type says how its numbers are stored.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1"}
_CHUNK_BYTES = 2**20
_MAX_HEADER_BYTES = 2**23  # of a name, a shape, or all the field names of a struct


@dataclass(frozen=True)
class Block:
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


class Cursor:
    """Reads forwards through a block, taking memory only for bytes that are really there."""

    def __init__(self, block: Block) -> None:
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
