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
    """Symbols and channels, with the batch axes of the input.

    Column r of H and row r of G share a free complex factor, so only `cascade` can be compared
    with the truth. Our receivers give H columns of unit mean power and a real, non-negative first
    row. Where `ok` is false, the estimates are zero.

    Attributes:
        symbols: X (..., K, T), before decisions.
        ris_to_bs: H (..., N, Nr).
        user_to_ris: G (..., Nr, K).
        iterations: (...), those of stage 1.
        converged: (...), whether the stopping rules were met.
        ok: (...), false where the input was zero or not finite, or a solve failed.
        noise_variance: (...), the receiver's own estimate, in the units of the input.
        llr: (..., K, T, bits), log P(1)/P(0), from receivers that know the modulation.
        direct: D (..., N, K), where the schedule has a direct link.
        cfo: (..., K), the frequency offsets in cycles per frame, from receivers that track them.
        bits: (..., K, information bits), from receivers that decode a channel code.
        decoded: (..., K, words), whether each word passed its checks, likewise.
        expected_nmse: (...), the NMSE that the receiver expects of `cascade`, as a ratio and not
            in dB, from receivers that have a prior for the channel.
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
        """G^T ⋄ H (..., K*N, Nr): row k*N + n, column r is G[r,k] H[n,r]."""
        return khatri_rao(self.user_to_ris.mT, self.ris_to_bs)
