"""The paper's equations as they are printed: NumPy, Kronecker products, pinv, one frame at a time.

This is the oracle of the tests and the baseline of the benchmarks. Nothing here is shared with
the package. Y is (I, P, M, T), and Phi is the paper's (P, K*N).
"""

import numpy as np
from numpy.linalg import norm, pinv

TOLERANCE = 1e-6
"""Each stage stops when its squared residual over the data's energy changes by less."""
MOST_ITERATIONS = 1000


def selection_matrices(ports: np.ndarray, num_ports: int) -> list[np.ndarray]:
    """S_i (M, N)."""
    return [np.eye(num_ports)[row] for row in ports]


def transmit(
    S: list[np.ndarray],
    Theta: np.ndarray,
    C: np.ndarray,
    H: np.ndarray,
    G: np.ndarray,
    X: np.ndarray,
) -> np.ndarray:
    """Y[i,p] = S_i H D_p(Theta) G D_i(C) X."""
    return np.array(
        [
            [S_i @ H @ np.diag(theta) @ G @ np.diag(c) @ X for theta in Theta]
            for S_i, c in zip(S, C, strict=True)
        ]
    )


def first_stage(
    Y: np.ndarray, S: list[np.ndarray], C: np.ndarray, X: np.ndarray, iterations: int | None = None
) -> tuple[np.ndarray, np.ndarray, int]:
    """Phi, X and the iterations taken, from the start X."""
    _, P, M, T = Y.shape
    K, N = C.shape[1], S[0].shape[1]
    mode1 = [np.kron(np.diag(c), S_i.T) for S_i, c in zip(S, C, strict=True)]  # (KN, KM)
    mode3 = [core.reshape(K * N, K, M).transpose(1, 2, 0).reshape(K, -1) for core in mode1]
    Y1 = np.hstack([Y_i.transpose(0, 2, 1).reshape(P, T * M) for Y_i in Y])
    Y3 = np.hstack([Y_i.transpose(2, 1, 0).reshape(T, M * P) for Y_i in Y])
    error, total = np.inf, norm(Y) ** 2
    for taken in range(1, (iterations or MOST_ITERATIONS) + 1):  # noqa: B007
        V = np.hstack([core @ np.kron(X, np.eye(M)) for core in mode1])
        Phi = Y1 @ pinv(V)
        U = np.hstack([core @ np.kron(np.eye(M), Phi).T for core in mode3])
        X = (Y3 @ pinv(U)).T
        error, previous = norm(Y3 - X.T @ U) ** 2 / total, error
        if iterations is None and abs(error - previous) < TOLERANCE:
            break
    return Phi, X, taken


def second_stage(
    Phi: np.ndarray, Theta: np.ndarray, G: np.ndarray, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """H and G, from the start G."""
    slices = [phi.reshape(G.shape[1], -1).T for phi in Phi]  # unvec, (N, K)
    Phi_H, Phi_G = np.hstack(slices), np.hstack([Phi_p.T for Phi_p in slices])
    error = np.inf
    for _ in range(MOST_ITERATIONS):
        H = Phi_H @ pinv(np.hstack([np.diag(theta) @ G for theta in Theta]))
        A_G = np.hstack([np.diag(theta) @ H.T for theta in Theta])
        G = (Phi_G @ pinv(A_G)).T
        error, previous = (norm(Phi_G - G.T @ A_G) / norm(Phi)) ** 2, error
        if abs(error - previous) < tolerance:
            break
    return H, G


def correct_scale(Phi: np.ndarray, X: np.ndarray, x1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phi_p D^-1 and D X, with D = diag(x1 / X[:, 0])."""
    alpha = x1 / X[:, 0]
    return Phi / np.repeat(alpha, Phi.shape[1] // len(alpha)), np.diag(alpha) @ X


def algorithm_1(
    Y: np.ndarray,
    S: list[np.ndarray],
    Theta: np.ndarray,
    C: np.ndarray,
    x1: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H, G and X, from random starts."""
    K = len(x1)
    Phi, X, _ = first_stage(Y, S, C, gaussian(rng, K, Y.shape[-1]))
    Phi, X = correct_scale(Phi, X, x1)
    return *second_stage(Phi, Theta, gaussian(rng, Theta.shape[1], K)), X


def trilinear_iteration(
    Y: np.ndarray,
    S: list[np.ndarray],
    Theta: np.ndarray,
    C: np.ndarray,
    G: np.ndarray,
    X: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One update each of H, G and X in Y[j] = S_j H diag(Theta[j]) G diag(C[j]) X, Y (J, M, T)."""
    slots = [(S_j, np.diag(theta), np.diag(c)) for S_j, theta, c in zip(S, Theta, C, strict=True)]
    y = np.concatenate([Y_j.ravel("F") for Y_j in Y])
    h = pinv(np.vstack([np.kron((D @ G @ E @ X).T, S_j) for S_j, D, E in slots])) @ y
    H = h.reshape(-1, len(G), order="F")
    g = pinv(np.vstack([np.kron((E @ X).T, S_j @ H @ D) for S_j, D, E in slots])) @ y
    G = g.reshape(G.shape, order="F")
    return H, G, pinv(np.vstack([S_j @ H @ D @ G @ E for S_j, D, E in slots])) @ np.vstack(Y)


def cascade(H: np.ndarray, G: np.ndarray) -> np.ndarray:
    """The Khatri-Rao product G^T ⋄ H."""
    return np.column_stack([np.kron(g, h) for g, h in zip(G, H.T, strict=True)])


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
