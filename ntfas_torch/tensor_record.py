"""What frames and estimates share, so that they pass through PyTorch and Lightning."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


@dataclass(eq=False, repr=False)
class TensorRecord:
    """A dataclass of tensors. It is not frozen, because Lightning rebuilds one by assignment."""

    _shown: ClassVar[tuple[str, ...]] = ("symbols", "ris_to_bs", "user_to_ris")

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        """A copy with every tensor on `device`. The precision does not change."""
        tensors = {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}
        moved: dict[str, Any] = {
            name: each.to(device=device, non_blocking=non_blocking)
            for name, each in tensors.items()
        }
        return replace(self, **moved)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={tuple(getattr(self, name).shape)}" for name in self._shown)
        first = getattr(self, self._shown[0])
        return f"{type(self).__name__}({shapes}, {first.dtype}, {getattr(first, 'device', 'cpu')})"
