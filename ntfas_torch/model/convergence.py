"""How fast stage 1 of BALS converges under a schedule."""

import numpy as np

_MOST_DRAWS = 128
_MOST_VALUES = 2**22
"""A large system gets fewer draws. Its rate also varies less from one channel to the next."""


def mixing_rates(incidence: np.ndarray, codes: np.ndarray, composite: np.ndarray) -> np.ndarray:
    """The factor (F,) by which an iteration shrinks the slowest error: the largest share."""
    return mixing_shares(incidence, codes, composite).max((1, 2), initial=0)


def mixing_shares(incidence: np.ndarray, codes: np.ndarray, composite: np.ndarray) -> np.ndarray:
    """The shares (F, K, K-1) of its slow errors that an iteration leaves, close to the solution.

    These errors mix the users: X becomes (I + E) X, and the update of Phi takes up as much of A E
    as follows each user's code, port by port. With P_l the projection on what follows user l's,
    the shares are the eigenvalues of (A^H A)^-1 A^H P_l A but the largest. That is 1, and belongs
    to the user's scale. This is exact for orthogonal rows in X.

    Args:
        incidence: (N, I), 1 where block i sounds port n.
        codes: C (I, K).
        composite: Phi (F, N, P, K).
    """
    users = codes.shape[1]
    if users == 1:
        return np.zeros((len(composite), 1, 0))
    codes = codes / np.linalg.norm(codes, axis=0).clip(1e-300)
    code_grams = np.tensordot(incidence, codes[:, :, None].conj() * codes[:, None], 1)
    port_grams = composite.conj().swapaxes(-1, -2) @ composite
    values, vectors = np.linalg.eigh((port_grams * code_grams).sum(1))  # of A^H A
    whiten = vectors / np.sqrt(values.clip(1e-14 * values[:, -1:] + 1e-300))[:, None]
    shares = []
    for user in range(users):
        overlap = code_grams[:, user] / np.sqrt(code_grams[:, user, user, None].real.clip(1e-300))
        explained = (port_grams * (overlap[:, :, None].conj() * overlap[:, None])).sum(1)
        shares.append(np.linalg.eigvalsh(whiten.conj().swapaxes(-1, -2) @ explained @ whiten))
    return np.stack(shares, 1)[..., :-1]


def typical_rate(incidence: np.ndarray, codes: np.ndarray, phases: np.ndarray) -> float:
    """One rate q for seeded Rayleigh channels: that with their mean of (q / (1 - q))².

    This is the error that a step leaves, over the step's energy, so slow frames count the most.
    """
    ports, users, (slots, elements) = len(incidence), codes.shape[1], phases.shape
    size = ports * users * max(slots, elements, users * users)
    draws = min(max(_MOST_VALUES // size, 1), _MOST_DRAWS)
    rng = np.random.default_rng(0)
    h = rng.standard_normal((draws, ports, elements, 1, 2)) @ [1, 1j]
    g = rng.standard_normal((draws, 1, elements, users, 2)) @ [1, 1j]
    composite = phases / np.abs(phases).max(initial=1e-300) @ (h * g)
    rates = mixing_rates(incidence, codes, composite).clip(0, 1 - 1e-6)
    odds = np.sqrt(np.mean((rates / (1 - rates)) ** 2))
    return float(odds / (1 + odds))
