"""How fast stage 1 of BALS converges under a schedule."""

import numpy as np

_MOST_DRAWS = 128
_MOST_VALUES = 2**22
"""A large system gets fewer draws. Its rate also varies less from one channel to the next."""


def mixing_rates(incidence: np.ndarray, codes: np.ndarray, composite: np.ndarray) -> np.ndarray:
    """The factor (F,) by which one iteration multiplies the error that decays most slowly."""
    return mixing_shares(incidence, codes, composite).max((1, 2), initial=0)


def mixing_shares(incidence: np.ndarray, codes: np.ndarray, composite: np.ndarray) -> np.ndarray:
    """The factors (F, K, K-1) by which one iteration shrinks each slow error, near the solution.

    The slow errors mix the users, so that X becomes (I + E) X. The update of Phi absorbs the part
    of A E that follows each user's code at each port, and that part of the error remains. Let P_l
    project on the signals that follow the code of user l. The factors are the eigenvalues of
    (A^H A)^-1 A^H P_l A. The largest is 1 and is left out, because it only describes the user's
    scale. The result is exact if the rows of X are orthogonal.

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
    """A rate of convergence q that is typical of Rayleigh channels.

    The error that remains after a step is (q / (1 - q))² times the energy of that step. This ratio
    is averaged over some seeded channels, so that slow frames count the most.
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
