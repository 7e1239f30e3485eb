"""The paper's port and phase design as it is written: NumPy, one frame, one subset at a time."""

import itertools

import numpy as np


def design_by_svd(
    H: np.ndarray, G: np.ndarray, rf_chains: int, snr_db: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ports (M,) and phases (Nr,) for H (N, Nr) and G (Nr, K)."""
    elements, users = G.shape
    rho = 10 ** (snr_db / 10)
    candidates = []
    for ports in itertools.combinations(range(len(H)), rf_chains):
        H_bar = H[list(ports)]
        Z = np.einsum("mr,rk->mkr", H_bar, G)
        Z_3 = Z.reshape(-1, elements, order="F").T
        u = np.linalg.svd(Z_3, full_matrices=False)[0][:, 0]
        theta = np.exp(-1j * np.angle(u))
        H_eq = H_bar @ np.diag(theta) @ G
        rate = np.log2(np.linalg.det(np.eye(rf_chains) + rho / users * H_eq @ H_eq.conj().T).real)
        candidates.append((rate, np.array(ports), theta))
    return max(candidates, key=lambda candidate: candidate[0])[1:]
