"""Which port each RF chain sounds in each block, from selection matrices or from port indices."""

import math
from functools import cached_property

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays, Reading, Stored
from ntfas_torch.io.layout import Layout, Role, layouts_of
from ntfas_torch.io.reader import ArrayFile, ChoiceError

# A stack of the paper's (M, N) matrices, as NumPy and as MATLAB users build it.
MATRICES = Role("S", ("IMN", "MNI"), is_complex=False)
INDICES = Role("ports", ("IM",), is_complex=False)

MAX_PORTS = 2**20


class PortSelection:
    """A file's `S` or `ports`, or both. Their values help to decide the order of the axes."""

    def __init__(
        self, file: ArrayFile, port_base: int | None, num_ports: int | None, ports_option: str
    ) -> None:
        self._file = file
        self._base, self._base_option = port_base, f"{file.prefix}port_base"
        self._count, self._count_option = num_ports, ports_option
        if port_base not in (None, 0, 1):
            raise InputError(f"{self._base_option}={port_base} must be 0 (NumPy) or 1 (MATLAB).")
        if num_ports is not None and not (
            isinstance(num_ports, int | np.integer) and 1 <= num_ports <= MAX_PORTS
        ):
            raise InputError(
                f"{ports_option}={num_ports} must be a whole number from 1 to {MAX_PORTS:,}."
            )
        letters = [letter for letter in ("S", "ports") if letter in file.mapped] or ["S", "ports"]
        self._variables = {letter: found for letter in letters if (found := file.find(letter))}
        if not self._variables:
            raise file.missing("S", "ports")
        plain = {letter: one for letter, one in self._variables.items() if one.is_plain}
        if any(math.prod(one.shape) > 1 for one in plain.values()):  # a cell array may be unrelated
            self._variables = plain

    def stored(self) -> list[Stored]:
        """The arrays to fit. If the file has both, either may be an unrelated variable."""
        has_both = len(self._variables) == 2
        if not has_both:
            self._check_content()
        judges = {MATRICES: self._selects_ports, INDICES: lambda _: self._indices is not None}
        return [
            Stored(role, self._variables[role.letter], optional=has_both, accepts=judge)
            for role, judge in judges.items()
            if role.letter in self._variables
        ]

    def allows(self, reading: Reading) -> bool:
        """Whether the reading uses a selection, and any N that it takes from H has room for it."""
        if "S" in reading.layouts:
            return True
        if "ports" not in reading.layouts or self._indices is None:
            return False
        if "N" not in reading.sizes:
            return True
        from_zero = self._base == 0 or self._indices.min() == 0
        count = reading.sizes["N"]
        return count >= self._indices.max() + from_zero and self._count in (None, count)

    def resolve(self, arrays: Arrays) -> tuple[np.ndarray, int, list[str]]:
        """The (I, M) indices from 0, the number of ports, and notes on how they were found."""
        layouts = arrays.reading.layouts
        indices = None
        if "ports" in layouts and self._indices is not None:
            indices = np.ascontiguousarray(layouts["ports"].arrange(self._indices))
        if "S" in layouts:
            matrices = layouts["S"].arrange(self._matrices)
            selection = np.ascontiguousarray(matrices.argmax(axis=-1), np.int64)
            self._check_agreement(selection, matrices.shape[-1], indices)
            return selection, matrices.shape[-1], []
        assert indices is not None
        return self._count_from_zero(indices, self._count or arrays.reading.sizes.get("N"))

    @cached_property
    def _matrices(self) -> np.ndarray:
        return self._file.load(self._variables["S"])

    @cached_property
    def _indices(self) -> np.ndarray | None:
        """The stored indices, or None if these numbers cannot be indices."""
        values = self._file.load(self._variables["ports"])
        with np.errstate(invalid="ignore"):
            indices = values.real.astype(np.int64)
            are_indices = (indices == values) & (indices >= 0) & (indices <= MAX_PORTS)
        return indices if are_indices.all() else None

    def _selects_ports(self, layout: Layout) -> bool:
        with np.errstate(invalid="ignore"):
            chosen = layout.arrange(self._matrices == 1)  # (I, M, N)
            return bool(
                np.count_nonzero(self._matrices) == chosen.sum()
                and (chosen.sum(axis=2) == 1).all()
                and (chosen.sum(axis=1) <= 1).all()
            )

    def _check_content(self) -> None:
        [(letter, variable)] = self._variables.items()
        self._file.check(variable)
        where, names = f"{variable} in {self._file.path}", f"{self._file.prefix}names"
        if letter == "S" and not layouts_of(MATRICES, variable.shape, accepts=self._selects_ports):
            raise ChoiceError(
                f"{where} is not a stack of selection matrices, (I, M, N) or (M, N, I): zeros, "
                "with a single 1 in each row of a matrix and at most one in each column. "
                f"If it holds port indices, give {names}.ports={variable.name}.",
                [] if "S" in self._file.mapped else [{f"{names}.ports": variable.name}],
            )
        if letter == "ports" and self._indices is None:
            raise InputError(
                f"{where} does not hold port indices. Save whole numbers from 0 or 1 up to "
                f"{MAX_PORTS:,}, or pick another variable with {names}.ports=NAME."
            )

    def _check_agreement(
        self, selection: np.ndarray, count: int, indices: np.ndarray | None
    ) -> None:
        matrices, names = self._variables["S"].name, f"{self._file.prefix}names"
        if self._count not in (None, count):
            raise ChoiceError(
                f"{matrices} in {self._file.path} selects among {count} ports, but "
                f"{self._count_option}={self._count}. Give {self._count_option}={count}.",
                [{self._count_option: count}],
            )
        if indices is not None and not any((indices - base == selection).all() for base in (0, 1)):
            ports = self._variables["ports"].name
            raise ChoiceError(
                f"{matrices} and {ports} in {self._file.path} select different ports. "
                f"Say which is right: {names}.S={matrices} or {names}.ports={ports}.",
                [{f"{names}.S": matrices}, {f"{names}.ports": ports}],
            )

    def _count_from_zero(
        self, indices: np.ndarray, count: int | None
    ) -> tuple[np.ndarray, int, list[str]]:
        low, high = int(indices.min()), int(indices.max())
        name = self._variables["ports"].name
        span = f"{name} in {self._file.path} runs from {low} to {high}"
        if self._base is not None:
            base = int(self._base)
        elif low == 0:
            base = 0
        elif high >= count if count else low == 1:
            # Counted from 0, the highest port would not exist, or port 0 would never be sounded.
            base = 1
        else:
            raise ChoiceError(
                f"{span}, which can be counted from 0 or from 1. Say which: "
                f"{self._base_option}=0 or {self._base_option}=1.",
                [{self._base_option: base} for base in (1, 0)],
            )
        if low < base:
            raise ChoiceError(
                f"{span}, so it is not counted from 1. Give {self._base_option}=0.",
                [{self._base_option: 0}],
            )
        if count and high - base >= count:
            raise InputError(
                f"{span}, which is past the last of {count} ports counted from {base}. "
                f"Correct {self._count_option} or {self._base_option}."
            )
        note = f"{name} counted from {base}"
        if not count:
            note += f"; N is taken from the highest index, unless {self._count_option}= gives it"
        return indices - base, count or high - base + 1, [note]
