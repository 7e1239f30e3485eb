"""The warning that frames seem to have another modulation than the receiver was given."""

import warnings

import torch
from torch import Tensor

from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.model.constellation import Constellation

_FRAMES_LOOKED_AT = 8
_SYMBOLS_LOOKED_AT = 256
_TYPED = 1e-3
"""Points that were typed with two decimals are within this squared distance of the exact ones."""


@torch.no_grad()
def warn_of_other_modulation(
    constellation: Constellation,
    symbols: Tensor,
    variance: Tensor,
    reference: Tensor | None = None,
    judged: Tensor | None = None,
) -> None:
    """The arguments are those of `Alphabet.check`. Only the first few frames are examined.

    Without a `reference`, all `symbols` are data.
    """
    frames, known = slice(_FRAMES_LOOKED_AT), 0 if reference is None else reference.shape[-1]
    data, variance = symbols[frames, :, known : known + _SYMBOLS_LOOKED_AT], variance[frames]
    if judged is not None and not judged.all():
        data, variance = data[judged[frames]], variance[judged[frames]]
    cause = None
    if reference is not None:
        cause = _of_reference(constellation, reference[frames, :, :_SYMBOLS_LOOKED_AT])
    cause = cause or _of_data(constellation, data, variance)
    if cause:
        warnings.warn(
            f"{cause} of modulation={constellation.name}, so the estimate may be wrong. Give the "
            "receiver the modulation that the frames were sent with. If it is the right one, "
            "scale the reference to its points.",
            AccuracyWarning,
            stacklevel=2,
        )


def _of_reference(constellation: Constellation, reference: Tensor) -> str | None:
    distance, _ = _nearest(constellation, reference)
    # A reference of 1 is a common pilot under any modulation.
    is_off = (distance > _TYPED) & (reference != 1)
    return "The reference symbols are not points" if is_off.any() else None


def _of_data(constellation: Constellation, data: Tensor, variance: Tensor) -> str | None:
    """What is wrong with most users' data, if anything. Fewer symbols get wider margins."""
    if data.numel() == 0:
        return None
    length, size = data.shape[-1], len(constellation.points)
    distance, labels = _nearest(constellation, data)
    # The nearest point is no further than the one that was sent.
    is_far = distance.mean(-1) > variance[..., 0] * (2 + 40 / length) + _TYPED
    if _most(is_far):
        return "The symbols lie far from the points"
    # QPSK lies on the points of 16-PSK, so unused points are a sign too. By chance, only one user
    # in 10^6 leaves half of the points unused.
    used = distance.new_zeros(*distance.shape[:-1], size).scatter_(-1, labels, 1).sum(-1)
    is_sharp = variance[..., 0] < 1 / size  # with more noise, the decisions spread over all points
    if length >= size + 20 and _most(is_sharp & (used <= size / 2)):
        return "The symbols use at most half of the points"
    return None


def _nearest(constellation: Constellation, symbols: Tensor) -> tuple[Tensor, Tensor]:
    """The squared distance to the nearest point, and its label."""
    closeness, labels = constellation.closeness(symbols).max(-2)
    return squared_magnitude(symbols) - closeness, labels


def _most(flags: Tensor) -> bool:
    return 2 * int(flags.sum()) > flags.numel()
