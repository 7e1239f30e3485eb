"""Tensors that are the same in every call, kept once for each precision and device."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor

Made = TypeVar("Made")


def constant(make: Callable[..., Made], like: Tensor, *arguments: Hashable) -> Made:
    """`make(*arguments, like)`, which may depend on `like` through its dtype and device only.

    The result is shared between calls, so nothing may change it in place.
    """
    # A tensor that is made while PyTorch traces or transforms a function must not be kept.
    if type(like) is not Tensor or torch._C._are_functorch_transforms_active():
        return make(*arguments, like)
    return _kept(make, like.dtype, like.device, arguments)


@lru_cache(maxsize=128)
def _kept(make: Any, dtype: torch.dtype, device: torch.device, arguments: tuple) -> Any:
    with torch.inference_mode(False):  # so that it can also serve where gradients are taken
        return make(*arguments, torch.empty(0, dtype=dtype, device=device))
