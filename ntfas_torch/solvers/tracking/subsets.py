"""More work for only those frames of a batch that need it.

The arguments are tensors whose first axis is the frame's, None, or named tuples of such values.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Values = TypeVar("Values")


def revised(work: Callable[..., Values], chosen: Tensor, old: Values, *arguments: Any) -> Values:
    """`old`, with the `chosen` (B,) frames replaced by `work(*arguments)` for those frames."""
    rows = chosen.nonzero().squeeze(1)
    if len(rows) == 0:
        return old
    if len(rows) == len(chosen):
        return work(*arguments)
    new = work(*(_mapped(lambda values: values.index_select(0, rows), each) for each in arguments))
    return _mapped(lambda kept, found: kept.index_copy(0, rows, found), old, new)


def either(chosen: Tensor, first: Values, second: Values) -> Values:
    """The `chosen` (B,) frames of `first`, and the other frames of `second`."""

    def pick(one: Tensor, other: Tensor) -> Tensor:
        return torch.where(chosen.view(-1, *[1] * (one.ndim - 1)), one, other)

    return _mapped(pick, first, second)


def _mapped(function: Callable[..., Tensor], *values: Any) -> Any:
    if isinstance(values[0], tuple):
        return type(values[0])(*(_mapped(function, *each) for each in zip(*values, strict=True)))
    return None if values[0] is None else function(*values)
