"""The least-squares updates of the trilinear model, without Khatri-Rao products."""

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import rows_by_target
from ntfas_torch.linalg import solve
from ntfas_torch.model.slot_schedule import SlotSchedule


class TrilinearUpdates:
    """The updates of H and G, which see Y only through Y X^H and X X^H.

    H is (B, N, Nr), for the sounded ports, and G is (B, Nr, K).
    """

    def __init__(self, schedule: SlotSchedule, like: Tensor) -> None:
        def table(values: np.ndarray) -> Tensor:
            return torch.as_tensor(np.ascontiguousarray(values), device=like.device).to(like.dtype)

        _, self.elements, self.users = schedule.weights.shape
        ports = np.searchsorted(schedule.sounded_ports, schedule.selection).ravel()
        rows = rows_by_target(ports).T  # (N, visits), padded with a row of zero weight
        weights = schedule.weights.conj().repeat(schedule.selection.shape[1], 0)
        padded = np.concatenate([weights, 0 * weights[:1]])
        self._visit_rows = torch.as_tensor(rows.clip(max=len(ports) - 1), device=like.device)
        self._visit_weights = table(padded[rows].transpose(3, 0, 1, 2))  # (K, N, visits, Nr)
        # Where each row of Y stands among the visits.
        self._visit_of_row = torch.as_tensor(
            rows.ravel().argsort()[: len(ports)], device=like.device
        )
        grams = schedule.port_grams.transpose(1, 3, 0, 2, 4)
        self._grams = table(grams.reshape(self.elements**2, len(rows), self.users**2))

    def pool(self, correlation: Tensor) -> Tensor:
        """D[k,n,r] = the sum of conj(w[j,r,k]) (Y_j X^H)[m,k] over the visits (j,m) to port n."""
        visits = correlation[:, :, self._visit_rows].permute(1, 2, 0, 3)
        return (visits @ self._visit_weights).permute(2, 0, 1, 3)

    def ris_to_bs(self, pooled: Tensor, user_to_ris: Tensor, gram: Tensor) -> Tensor:
        """One solve of size Nr for each port. `gram` is X X^H."""
        g = user_to_ris.permute(1, 2, 0)  # frames last: each pair of elements is one product
        pairs = g.conj()[:, None, :, None] * (g[:, None] * gram.permute(2, 1, 0))
        normal = self._grams @ pairs.reshape(self.elements**2, self.users**2, -1)
        normal = normal.permute(2, 1, 0).unflatten(-1, (self.elements, self.elements))
        return solve(normal, (pooled * user_to_ris.mH.unsqueeze(2)).sum(1))

    def user_to_ris(self, pooled: Tensor, ris_to_bs: Tensor, gram: Tensor) -> Tensor:
        """One solve of size Nr*K."""
        elements, users = self.elements, self.users
        h = ris_to_bs.permute(2, 1, 0).contiguous()
        normal = self._grams.mT @ (h.conj()[:, None] * h).flatten(0, 1)
        normal = normal.view(elements, elements, users, users, -1) * gram.permute(2, 1, 0)
        normal = normal.permute(4, 0, 2, 1, 3).reshape(-1, elements * users, elements * users)
        matched = (pooled * ris_to_bs.conj().unsqueeze(1)).sum(2).mT.flatten(1)
        return solve(normal, matched).unflatten(1, (elements, users))

    def adjoint(self, ris_to_bs: Tensor, user_to_ris: Tensor) -> Tensor:
        """A^H (B, K, J*M)."""
        cascade = user_to_ris.permute(2, 0, 1).unsqueeze(1) * ris_to_bs.transpose(0, 1)
        visits = cascade.conj_physical() @ self._visit_weights.mT
        return visits.permute(2, 0, 1, 3).flatten(2)[:, :, self._visit_of_row]
