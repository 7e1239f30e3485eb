"""The variables of a MAT v7.3 file: HDF5, with the axes reversed and complex numbers as records.

On some damaged files the HDF5 library crashes, or takes memory without end. It therefore runs in
a child process, `hdf5_worker.py`, whose death is an ordinary error here.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ntfas_torch.io.containers.variable import (
    MAX_STRUCT_DEPTH,
    MAX_VARIABLES,
    Variable,
    densify,
    join_parts,
    shape_of_cells,
    unequal_cells,
)


def list_variables(path: Path, cleanup: ExitStack) -> Iterator[Variable]:
    """Read only the shape and class of each variable. They can be loaded until `cleanup` ends."""
    worker = _Worker(path, cleanup)
    loaders = {"array": worker.load, "sparse": worker.load_sparse}
    for name, kind, lengths, *details in worker.receive()["variables"]:
        shape, dataset = tuple(lengths), name.replace(".", "/")
        if kind in loaders:
            load = partial(loaders[kind], dataset, shape)
            yield Variable(name, shape=shape, load=load, is_real=details[0])
        elif kind == "cells":
            shape = shape_of_cells(tuple(details[1]), shape)
            yield Variable(
                name, kind, shape, partial(worker.load_cells, dataset, shape), details[0]
            )
        elif kind == "zeros":
            yield Variable(name, shape=shape, load=partial(np.zeros, shape))
        else:
            yield Variable(name, kind)


class _Worker:
    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        script = Path(__file__).with_name("hdf5_worker.py")
        limits = [str(MAX_VARIABLES + 1), str(MAX_STRUCT_DEPTH)]
        process = subprocess.Popen(
            [sys.executable, "-P", script, path, *limits],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # The buffers of one BLAS thread per core would use up the worker's memory limit.
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        )
        cleanup.enter_context(process)
        cleanup.callback(process.kill)
        assert process.stdin
        assert process.stdout
        self._requests: IO[bytes] = process.stdin
        self._replies: IO[bytes] = process.stdout

    def receive(self) -> dict[str, Any]:
        line = self._replies.readline()
        reply = json.loads(line) if line else {"error": "the HDF5 library stopped on it"}
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply

    def load(self, dataset: str, room: tuple[int, ...]) -> np.ndarray:
        """A dataset of at most as many elements as the shape `room` has."""
        self._requests.write(json.dumps([dataset, math.prod(room)]).encode() + b"\n")
        self._requests.flush()
        parts = []
        for dtype, shape in self.receive()["parts"]:
            content = self._replies.read(math.prod(shape) * np.dtype(dtype).itemsize)
            parts.append(np.frombuffer(content, dtype).reshape(shape).T)
        if not parts:
            raise unequal_cells(dataset.replace("/", "."))
        return join_parts(*parts) if len(parts) == 2 else parts[0]

    def load_cells(self, dataset: str, shape: tuple[int, ...]) -> np.ndarray:
        return self.load(dataset, shape).reshape(shape, order="F")

    def load_sparse(self, group: str, shape: tuple[int, ...]) -> np.ndarray:
        room = (shape[0], shape[1] + 1)
        parts = (self.load(f"{group}/{part}", room).ravel() for part in ("data", "ir", "jc"))
        return densify(shape, *parts)
