"""Port covariances, and how well they let the sounded ports predict the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.model.system import LARGEST

_PLANNING_ERROR = 1e-4
"""Ports are chosen for this error variance of a sounded port, which is about that at 20 dB."""


def jakes_covariance(
    ports: int, aperture: float | Sequence[float], grid: Sequence[int] | None = None
) -> np.ndarray:
    """The covariance J0(2 pi d) (N, N), where d is the distance of two ports in wavelengths.

    Args:
        ports: N ports, evenly spaced.
        aperture: the length of a line, or (height, width) of a plane, in wavelengths.
        grid: (rows, columns) of a plane, numbered row by row. By default it is square.
    """
    # torch.special.bessel_j0 is off by 4e-7, enough to make the matrix indefinite.
    from scipy.special import j0

    sides = list(aperture) if isinstance(aperture, (Sequence, np.ndarray)) else [aperture]
    if isinstance(aperture, str) or len(sides) not in (1, 2):
        raise InputError(f"aperture must be a length or [height,width], not {aperture!r}.")
    lengths = [real_number("aperture", side, least=0) for side in sides]
    if grid is None:
        grid = [round(ports ** (1 / len(sides)))] * len(sides)
    counts = [whole_number("grid", count) for count in np.ravel(grid).tolist()]
    if len(counts) != len(sides) or np.prod(counts) != ports:
        raise InputError(
            f"{ports} ports do not fill a grid of {counts} over an aperture of {lengths}. For a "
            f"plane, give aperture=[height,width] and grid=[rows,columns] with {ports} ports."
        )
    axes = [np.linspace(0, length, count) for length, count in zip(lengths, counts, strict=True)]
    places = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    return j0(2 * np.pi * np.sqrt(sum((place[:, None] - place) ** 2 for place in places)))


def block_covariance(blocks: Sequence[int], correlation: float) -> np.ndarray:
    """The covariance (N, N) of independent blocks of ports, each with this inner `correlation`."""
    sizes = [whole_number("channel.blocks", size) for size in np.ravel(blocks).tolist()]
    whole_number("The sum of channel.blocks", sum(sizes), most=LARGEST["ports"])
    correlation = real_number("channel.correlation", correlation, 0, 1)
    block = np.repeat(range(len(sizes)), sizes)
    return correlation * (block[:, None] == block) + (1 - correlation) * np.eye(len(block))


def sample_covariance(ris_to_bs: np.ndarray) -> np.ndarray:
    """The covariance (N, N) of the columns of H (L, N, Nr), each realisation at unit power."""
    scaled = ris_to_bs / np.linalg.norm(ris_to_bs, axis=(1, 2), keepdims=True)
    columns = scaled.transpose(1, 0, 2).reshape(scaled.shape[1], -1)
    return checked_covariance(columns @ columns.conj().T, len(columns))


def checked_covariance(values: Any, ports: int) -> np.ndarray:
    """A user's covariance as a Hermitian (N, N) array with a mean diagonal of 1."""
    matrix = np.array(values.numpy(force=True) if isinstance(values, Tensor) else values, complex)
    if matrix.shape != (ports, ports):
        raise InputError(
            f"The port covariance has shape {matrix.shape}, but {ports} ports need "
            f"({ports}, {ports}). Give the covariance of this antenna, or change system.ports."
        )
    power = matrix.diagonal().real.mean()
    if np.isfinite(matrix).all() and power > 0:
        matrix = matrix / power
        hermitian = (matrix + matrix.conj().T) / 2
        # The margin admits a matrix that was saved with four decimals.
        margin = 2e-4 * np.sqrt(ports)
        if np.abs(matrix - hermitian).max() < margin and np.linalg.eigvalsh(hermitian)[0] > -margin:
            return hermitian
    raise InputError(
        "The port covariance must be finite, Hermitian and positive semidefinite, and this one "
        "is not. Give E[h h^H] for a column h of H."
    )


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The Hermitian root, which unlike other factors does not depend on the eigensolver."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T


def extension_floor(covariance: np.ndarray, sounded: Sequence[int] | np.ndarray) -> float:
    """The share of the channel's power that noise-free sounded ports leave unexplained."""
    left = _unexplained(covariance, sounded, 1e-9).diagonal().real
    return float(max(left.sum() / covariance.trace().real, 1e-12))


def extension_errors(
    covariance: np.ndarray, sounded: np.ndarray, ris_to_bs: np.ndarray
) -> tuple[float, float]:
    """The NMSE that the covariance predicts for its extension, and that on channels H (F, N, Nr).

    Both are for sounded ports without noise.
    """
    ports = len(covariance)
    loaded = covariance[np.ix_(sounded, sounded)] + _PLANNING_ERROR * np.eye(len(sounded))
    error = np.eye(ports, dtype=complex)  # maps a column of H to the error of its extension
    error[:, sounded] -= np.linalg.lstsq(loaded, covariance[sounded], rcond=None)[0].conj().T
    predicted = ((error @ covariance) * error.conj()).sum().real / covariance.trace().real
    squares = [(np.abs(each) ** 2).sum((1, 2)) for each in (error @ ris_to_bs, ris_to_bs)]
    return float(max(predicted, 1e-12)), float(np.mean(squares[0] / squares[1].clip(1e-300)))


def spread_ports(covariance: np.ndarray, count: int) -> np.ndarray:
    """The `count` ports that best predict the others. They are added greedily, then exchanged."""

    def best_addition(chosen: list[int]) -> int:
        left = _unexplained(covariance, chosen, _PLANNING_ERROR)
        gain = (np.abs(left) ** 2).sum(0) / (left.diagonal().real.clip(0) + _PLANNING_ERROR)
        gain[chosen] = -1
        # Mirror-image ports have equal gains. Rounding makes every machine take the first.
        return int(np.round(gain / max(gain.max(), 1e-300), 6).argmax())

    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(best_addition(chosen))
    swap_rounds = min(10, 2**28 // (count * covariance.size))  # bounds the time on huge antennas
    for _ in range(swap_rounds * count):
        chosen = [*chosen[1:], best_addition(chosen[1:])]
    return np.sort(np.array(chosen, np.int64))


def _unexplained(
    covariance: np.ndarray, sounded: Sequence[int] | np.ndarray, error: float
) -> np.ndarray:
    """Sigma - Sigma[:,s] (Sigma[s,s] + error I)^-1 Sigma[s,:], for the covariance Sigma."""
    rows = covariance[np.asarray(sounded, dtype=int)]
    values, vectors = np.linalg.eigh(rows[:, np.asarray(sounded, dtype=int)])
    # Negative eigenvalues are rounding errors. Their size shows how far the small positive ones can
    # be trusted.
    whitened = (vectors / np.sqrt(values + error - 2 * values.min(initial=0))).conj().T @ rows
    return covariance - whitened.conj().T @ whitened
