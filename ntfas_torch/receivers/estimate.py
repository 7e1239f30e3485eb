"""What every receiver returns."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.linalg import khatri_rao
from ntfas_torch.tensor_record import TensorRecord


def _per_frame(kind: type | torch.dtype, *axes: str) -> dict[str, Any]:
    """A field's type and its axes for one frame, which a user's result must have."""
    return {"kind": kind, "axes": axes}


@dataclass(eq=False, repr=False)
class Estimate(TensorRecord):
    """The symbols and channels that a receiver has estimated, with the batch axes of its input.

    Column r of H can be multiplied by any complex number if row r of G is divided by it. So only
    `cascade` can be compared with the truth, and H and G cannot. The built-in receivers scale each
    column of H to unit mean power, with a real, non-negative first entry. Where `ok` is false, the
    estimates are zero.

    Attributes:
        symbols: X (..., K, T), before decisions.
        ris_to_bs: H (..., N, Nr).
        user_to_ris: G (..., Nr, K).
        iterations: (...), the number of iterations of stage 1.
        converged: (...), whether the stopping rules were met.
        ok: (...), false where the input was zero or not finite, or a solve failed.
        noise_variance: (...), the receiver's own estimate, in the units of the input.
        llr: (..., K, T, bits), the log-likelihood ratios log P(1)/P(0), from receivers that know
            the modulation.
        direct: D (..., N, K), if the schedule has a direct link.
        cfo: (..., K), the carrier frequency offsets in cycles per frame, from receivers that track
            them.
        bits: (..., K, information bits), from receivers that decode a channel code.
        decoded: (..., K, words), whether each code word passed its checks, from the same receivers.
        expected_nmse: (...), the normalised mean squared error that the receiver expects of
            `cascade`, as a ratio and not in dB. It comes from receivers that have a channel prior.
    """

    symbols: Tensor = field(metadata=_per_frame(complex, "K", "T"))
    ris_to_bs: Tensor = field(metadata=_per_frame(complex, "N", "Nr"))
    user_to_ris: Tensor = field(metadata=_per_frame(complex, "Nr", "K"))
    iterations: Tensor = field(metadata=_per_frame(torch.int32))
    converged: Tensor = field(metadata=_per_frame(torch.bool))
    ok: Tensor = field(metadata=_per_frame(torch.bool))
    noise_variance: Tensor | None = field(default=None, metadata=_per_frame(float))
    llr: Tensor | None = field(default=None, metadata=_per_frame(float, "K", "T", "bits"))
    direct: Tensor | None = field(default=None, metadata=_per_frame(complex, "N", "K"))
    cfo: Tensor | None = field(default=None, metadata=_per_frame(float, "K"))
    bits: Tensor | None = field(default=None, metadata=_per_frame(torch.int64, "K", "bits"))
    decoded: Tensor | None = field(default=None, metadata=_per_frame(torch.bool, "K", "words"))
    expected_nmse: Tensor | None = field(default=None, metadata=_per_frame(float))

    @property
    def cascade(self) -> Tensor:
        """The Khatri-Rao product G^T ⋄ H (..., K*N, Nr). Entry [k*N + n, r] is G[r,k] H[n,r]."""
        return khatri_rao(self.user_to_ris.mT, self.ris_to_bs)
