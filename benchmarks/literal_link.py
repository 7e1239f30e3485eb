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


def alternating_phases(H: np.ndarray, G: np.ndarray, snr_db: float, starts: int = 16) -> float:
    """The best rate that Zhang and Zhang's method (arXiv:1910.01573) converges to, for all ports.

    Each element in turn gets exp(-j arg(lambda)), with lambda the nonzero eigenvalue of A^-1 B.
    """
    (elements, users), eye = G.shape, np.eye(len(H))
    paths = np.einsum("mr,rk->rmk", H, G) * np.sqrt(10 ** (snr_db / 10) / users)
    theta = np.exp(2j * np.pi * np.random.default_rng(1).random((elements, starts, 1, 1)))
    channel, rates = (theta * paths[:, None]).sum(0), np.zeros(starts)
    while True:
        for r, path in enumerate(paths):
            rest = channel - theta[r] * path
            A = eye + rest @ rest.conj().swapaxes(1, 2) + path @ path.conj().T
            eigenvalue = np.einsum("smm->s", np.linalg.solve(A, path @ rest.conj().swapaxes(1, 2)))
            theta[r] = np.exp(-1j * np.angle(eigenvalue))[:, None, None]
            channel = rest + theta[r] * path
        before = rates
        rates = np.log2(np.linalg.det(eye + channel @ channel.conj().swapaxes(1, 2)).real)
        if (rates - before).max() < 1e-5:
            return float(rates.max())
