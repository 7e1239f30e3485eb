"""Dense antennas: estimating the ports that no block reads, from the port covariance."""

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.problem import Solution
from ntfas_torch.linalg import energy, inner, inverse, positive, real_diagonal, row_gram


class PortExtension:
    """The linear MMSE estimate H = Sigma[:,s] (Sigma[s,s] + diag(e))^-1 H_s, column by column.

    The error variance e is one number for each column, divided by the visits of each port. So a
    single eigendecomposition, computed here, serves every column of H and D in every frame.

    Args:
        covariance: the port covariance Sigma (N, N).
        sounded: the indices s of the sounded ports.
        phases: (slots, Nr), the RIS phases that a port sees in one visit.
        visits: the code energy that reaches each sounded port.
        direct_link: whether D was fitted too. H was then fitted to the phases minus their mean.
    """

    def __init__(
        self,
        covariance: np.ndarray,
        sounded: np.ndarray,
        phases: np.ndarray,
        visits: np.ndarray,
        *,
        direct_link: bool = False,
    ) -> None:
        root = np.sqrt(visits)
        values, vectors = np.linalg.eigh(
            covariance[np.ix_(sounded, sounded)] * root * root[:, None]
        )
        # Negative eigenvalues are rounding errors. Their size shows how far the small positive ones
        # can be trusted.
        self._values = values - 2 * values.min(initial=0) + 1e-15 * values[-1]
        self._analysis = vectors.conj().T * root
        self._synthesis = covariance[:, sounded] @ self._analysis.conj().T
        self._slots, self._mean_phases = len(phases), phases.mean(0)
        if direct_link:
            phases = phases - self._mean_phases
        self._overlap = phases.T @ phases.conj()
        self._sounded_power = float(covariance.diagonal().real[sounded].sum())

    def __call__(self, solution: Solution) -> Solution:
        """`solution` with H (B, N, Nr) in place of H_s, and likewise for D."""
        symbols, ris_to_bs, user_to_ris = solution[:3]
        analysis, synthesis, overlap, values = (
            torch.as_tensor(table, dtype=ris_to_bs.dtype, device=ris_to_bs.device)
            for table in (self._analysis, self._synthesis, self._overlap, self._values)
        )
        # Each column of H has the covariance Sigma only up to a factor, which is moved to G here.
        column_power = energy(ris_to_bs.mT, 1) / self._sounded_power
        reach = positive(column_power[:, :, None] * energy(symbols, 1)[:, None]).sqrt()
        information = overlap * row_gram(user_to_ris * reach)
        covariance = inverse(information)

        def extend(columns: Tensor, noise_gain: Tensor) -> Tensor:
            error = solution.noise_variance[:, None] * noise_gain
            return synthesis @ (analysis @ columns / (values.real[:, None] + error[:, None]))

        direct = solution.direct
        if direct is not None:
            # D is the mean of Phi minus H diag(mean of Theta) G, and has the errors of both.
            mean = torch.as_tensor(self._mean_phases, dtype=direct.dtype, device=direct.device)
            leak = user_to_ris * (mean * positive(column_power).sqrt()).unsqueeze(-1)
            noise_gain = inner(leak.mT, (covariance @ leak).mT, 1).abs()
            noise_gain = noise_gain + positive(self._slots * energy(symbols, 1)).reciprocal()
            direct_power = positive(energy(direct.mT, 1) / self._sounded_power)
            direct = extend(direct, noise_gain / direct_power)
        ris_to_bs = extend(ris_to_bs, real_diagonal(covariance).abs())
        return solution._replace(ris_to_bs=ris_to_bs, direct=direct)
