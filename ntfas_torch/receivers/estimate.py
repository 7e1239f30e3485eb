"""What every receiver returns."""

from dataclasses import dataclass

from torch import Tensor

from ntfas_torch.linalg import khatri_rao


@dataclass(frozen=True)
class Estimate:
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
    """

    symbols: Tensor
    ris_to_bs: Tensor
    user_to_ris: Tensor
    iterations: Tensor
    converged: Tensor
    ok: Tensor
    noise_variance: Tensor | None = None
    llr: Tensor | None = None

    @property
    def cascade(self) -> Tensor:
        """G^T ⋄ H (..., K*N, Nr): row k*N + n, column r is G[r,k] H[n,r]."""
        return khatri_rao(self.user_to_ris.mT, self.ris_to_bs)
