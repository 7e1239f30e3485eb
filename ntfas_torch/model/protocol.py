"""How a frame is sent: the base class of all protocols, the paper's and a user's own."""

from typing import Any, NamedTuple

from torch import Tensor


class Timeline(NamedTuple):
    """A protocol slot by slot, in the order in which its J = I*P slots are sent."""

    ports: Tensor  # (J, M)
    patterns: Tensor  # (patterns, Nr), the settings of the surface
    pattern_of_slot: Tensor  # (J,)
    codes: Tensor  # (J, K)


class Protocol:
    """Any way of sending a frame in which every slot repeats X, so that Y = A X + noise."""

    frame_shape: Any = None
    """The axes of one frame before that of the symbols: (I, P, M) for NTFAS."""

    def mixing(self, ris_to_bs: Tensor, user_to_ris: Tensor) -> Tensor:
        """A (..., I*P*M, K) from H (..., N, Nr) and G (..., Nr, K)."""
        raise NotImplementedError

    def timeline(self, like: Tensor) -> Timeline:
        """Its slots, in the precision and on the device of `like`."""
        raise NotImplementedError
