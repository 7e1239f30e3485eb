"""Users' port covariances."""

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers.variable import join_parts
from ntfas_torch.io.reader import open_arrays
from ntfas_torch.io.sources import Paths

# Relative to the largest entry. Loose enough for a matrix printed with four decimals.
_COVARIANCE_TOLERANCE = 1e-3


def read_covariance(path: Paths, *, name: str | None = None) -> np.ndarray | None:
    """Read an (N, N) port covariance as complex128, Hermitian and semidefinite up to rounding.

    The result is None if the file has no variable `R`, and no other `name` was asked for.
    """
    with open_arrays(path, ("R",), {"R": name} if name else {}, prefix="covariance.") as file:
        variable = file.find("R")
        # Beside channels, cells or parts called R may be anything, such as rates.
        if variable is None or (not variable.is_plain and not name and file.find("G")):
            return None
        what = f"{variable.name} in {file.path}"
        shape = tuple(length for length in variable.shape if length != 1) or (1, 1)
        in_parts = variable.is_real and shape[2:] == (2,)
        if len(shape) - in_parts != 2 or shape[0] != shape[1]:
            raise InputError(f"{what} has the shape {variable.shape}. Save an (N, N) covariance.")
        stored = file.load(variable).reshape(shape).astype(np.complex128)
    covariance = join_parts(*np.moveaxis(stored.real, -1, 0)) if in_parts else stored
    if not np.isfinite(covariance).all() or not covariance.any():
        raise InputError(f"{what} is all zero, or holds NaN or Inf. Save the covariance E[h h^H].")
    unit = covariance / np.abs(covariance).max()
    if np.abs(unit - unit.conj().T).max() > _COVARIANCE_TOLERANCE:
        raise InputError(f"{what} is not Hermitian. Save the covariance E[h h^H], not a factor.")
    eigenvalues = np.linalg.eigvalsh(unit)
    if eigenvalues[0] < -_COVARIANCE_TOLERANCE * eigenvalues[-1]:
        raise InputError(f"{what} has a negative eigenvalue. Save the covariance E[h h^H].")
    return np.ascontiguousarray(covariance / 2 + covariance.conj().T / 2)
