"""A follow-up study: a beyond-diagonal surface, whose Theta[p] is a full unitary matrix.

Phi[p] = H Theta[p] G still does not depend on the block, so stage 1 of BALS needs no change. Only
the protocol and stage 2 are new. Run it with `python examples/beyond_diagonal.py`.
"""

import torch
from torch import Tensor

from ntfas_torch import BALSReceiver, Protocol, Results, Schedule, System, evaluate

SYSTEM = System(users=4, ris_elements=4, slots=16)  # a full Theta needs P >= Nr² slots


class BeyondDiagonal(Protocol):
    """Y[i,p] = S_i H Theta[p] G diag(C[i]) X + noise, with the ports and codes of NTFAS."""

    def __init__(self, schedule: Schedule) -> None:
        elements, slots = schedule.ris_elements, schedule.frame_shape[1]
        if slots < elements**2:
            raise ValueError(f"A full Theta needs system.slots={elements**2} or more.")
        # Cyclic shifts times the rows of the DFT: Nr² unitary matrices, orthogonal to each other.
        dft = torch.fft.fft(torch.eye(elements, dtype=torch.complex128))
        patterns = [dft[p % elements].diag().roll(p // elements, 0) for p in range(slots)]
        # One more unitary factor couples every element to every other.
        self.surface = dft @ torch.stack(patterns) / elements**0.5  # (P, Nr, Nr)
        self.ports, self.codes = schedule.selection, schedule.codes

    def mixing(self, ris_to_bs: Tensor, user_to_ris: Tensor) -> Tensor:
        """A (F, I, P, M, K) from H (F, N, Nr) and G (F, Nr, K)."""
        selected = ris_to_bs[:, self.ports.to(ris_to_bs.device)]  # (F, I, M, Nr)
        reflected = self.surface.to(ris_to_bs) @ user_to_ris.unsqueeze(1)  # (F, P, Nr, K)
        return torch.einsum("fimr,fprk,ik->fipmk", selected, reflected, self.codes.to(ris_to_bs))

    def separate(self, channel: Tensor, step: object) -> tuple[Tensor, Tensor]:
        """Stage 2: H (B, N, Nr) and G (B, Nr, K) from Phi (B, P, N, K)."""
        frames, _, ports, users = channel.shape
        # Phi is linear in the products H[n,r] G[s,k], which form a matrix of rank one.
        patterns = self.surface.flatten(1).to(channel)  # (P, Nr²)
        inverse = torch.linalg.solve(patterns.mH @ patterns, patterns.mH)
        inverse = inverse.unflatten(0, self.surface.shape[1:])
        products = torch.einsum("rsp,bpnk->bnrsk", inverse, channel)
        left, values, right = torch.linalg.svd(products.flatten(3).flatten(1, 2), False)
        ris_to_bs = left[:, :, 0] * values[:, :1]
        return ris_to_bs.reshape(frames, ports, -1), right[:, 0].reshape(frames, -1, users)


def receiver(schedule: Schedule) -> BALSReceiver:
    """Stage 1 of BALS, and then the new stage 2."""
    protocol = BeyondDiagonal(schedule)
    bals = BALSReceiver(schedule, init="algebraic", stage2=protocol.separate)
    bals.protocol = protocol  # a comparison sends this receiver's frames under it
    return bals


def compare(**options: object) -> Results:
    """Both surfaces, on the same channels, symbols and noise."""
    return evaluate(
        system=SYSTEM,
        receivers=["fast", "beyond_diagonal"],
        catalog={
            "fast": {"label": "Diagonal surface (NTFAS)"},
            "beyond_diagonal": {"_target_": receiver, "label": "Beyond-diagonal surface"},
        },
        design="none",  # link design is for diagonal surfaces
        **{"snr_db": [-5, 0, 5, 10, 15, 20], "frames": 200, **options},
    )


if __name__ == "__main__":
    compare(output="outputs/beyond_diagonal")
