"""Protecting exact arithmetic from a caller's `torch.autocast`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def without_autocast() -> Iterator[None]:
    """A context, or a decorator, in which products of real matrices keep their precision.

    Autocast rounds them to 8 or 11 bits. That is too coarse for likelihood ratios, and it changes
    the parity of the sums in a CRC.
    """
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield
