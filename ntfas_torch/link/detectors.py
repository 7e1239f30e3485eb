"""The sum rate that each kind of detector reaches on an equivalent channel Heq."""

import torch
from torch import Tensor

from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.link.candidates import log_det

DETECTORS = ("optimal", "mmse", "zf")


def sum_rate(
    detector: str, true: Tensor, believed: Tensor, distortion: float, rounding: float
) -> Tensor:
    """The rate (...) in bit/s/Hz, for channels (..., M, K) in units of the thermal noise.

    Args:
        detector: one of `DETECTORS`.
        true: the Heq that the signal passes.
        believed: the Heq from which a linear combiner is computed.
        distortion: the noise that the hardware adds to an RF chain, over that chain's power.
        rounding: the relative precision of the channels behind `believed`.
    """
    noise = _noise_powers(true, distortion)
    if detector == "optimal":
        return log_det(true * noise.rsqrt())
    # One frame that is not finite would make the SVD fail for the whole batch.
    believed = torch.where(believed.isfinite().all(-1, True).all(-2, True), believed, 0)
    if detector == "mmse":
        combiner = _mmse_combiner(believed, _noise_powers(believed, distortion))
    else:
        combiner = _zf_combiner(believed, rounding)
    # A user who is believed to have no path gets no combiner, and not one made of rounding errors.
    combiner = combiner * (believed != 0).any(-2).unsqueeze(-1)
    gains = squared_magnitude(combiner @ true)  # (..., K, K): of user l at the output for user k
    wanted = gains.diagonal(dim1=-2, dim2=-1)
    interference = (gains.triu(1) + gains.tril(-1)).sum(-1)
    unwanted = interference + (squared_magnitude(combiner) @ noise).squeeze(-1)
    return (1 + wanted / torch.where(unwanted == 0, 1, unwanted)).log2().sum(-1)


def _noise_powers(equivalent: Tensor, distortion: float) -> Tensor:
    """(..., M, 1): the thermal noise of each RF chain, plus its distortion (Bussgang)."""
    return 1 + distortion * (1 + squared_magnitude(equivalent).sum(-1, keepdim=True))


def _mmse_combiner(equivalent: Tensor, noise: Tensor) -> Tensor:
    """Heq^H (Heq Heq^H + diag(noise))^-1 (..., K, M). The SVD keeps it accurate at any SNR."""
    left, values, right = torch.linalg.svd(equivalent * noise.rsqrt(), full_matrices=False)
    return (right.mH * (values / (1 + values**2)).unsqueeze(-2)) @ left.mH * noise.rsqrt().mT


def _zf_combiner(equivalent: Tensor, rounding: float) -> Tensor:
    """The pseudo-inverse (..., K, M). It leaves out directions that are only rounding errors."""
    left, values, right = torch.linalg.svd(equivalent, full_matrices=False)
    kept = values > values[..., :1] * (rounding * max(equivalent.shape[-2:]))
    return (right.mH * (kept / torch.where(kept, values, 1)).unsqueeze(-2)) @ left.mH
