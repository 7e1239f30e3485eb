"""Whether the RIS phases let stage 2 split Phi into H, G and any direct link."""

from contextlib import suppress
from functools import lru_cache

import numpy as np

from ntfas_torch.errors import IdentifiabilityError
from ntfas_torch.model.schedule import Schedule

LARGEST_JACOBIAN = 4096
RANK_TOLERANCE = 1e-11


def surface_phases(schedule: Schedule) -> tuple[np.ndarray, int]:
    """The part of Theta that can tell the elements apart, and its rank.

    A direct link is the same in every slot, so it absorbs the mean of Theta over the slots.
    """
    phases = schedule.phase_values
    if not schedule.direct_link:
        return phases, schedule.phase_rank
    changing = phases - phases.mean(0)
    return changing, int(np.linalg.matrix_rank(changing, 1e-6 * np.linalg.norm(phases, 2)))


def enough_slots(schedule: Schedule) -> int:
    """The number of slots with which designed phases tell the elements apart on any channel."""
    return schedule.ris_elements + schedule.direct_link


@lru_cache(maxsize=1)  # all receivers of a run check the same schedule
def check_second_stage(schedule: Schedule) -> None:
    """Raise `IdentifiabilityError` unless Phi determines the cascade."""
    phases, rank = surface_phases(schedule)
    users, ports, elements = schedule.users, len(schedule.sounded_ports), schedule.ris_elements
    if rank == elements:
        return
    slots, cause = enough_slots(schedule), "H and G cannot be separated"
    fix = "Use RIS phases that differ more, raise system.slots, or lower system.ris_elements."
    if len(phases) < slots:
        fix = f"Raise system.slots to {slots}, or lower system.ris_elements."
    if rank < schedule.phase_rank:
        cause = "The direct link cannot be told from the surface"
        if len(phases) >= slots:
            fix = "design_schedule(system, direct_link=True) has phases that can."
        power = np.linalg.norm(phases, axis=0) / np.linalg.norm(schedule.phase_values)
        if len(still := np.flatnonzero(power < 1e-6)):
            raise IdentifiabilityError(
                f"{cause}: element {still[0]} (counted from 0) has the same coefficient in every "
                f"slot, as the direct link has. {fix}"
            )
        cause += ", since a column of ones lies in the span of Theta's. Without it"
    equations, unknowns = rank * ports * users, elements * (ports + users - 1)
    # With none to spare, the bilinear equations have several exact solutions.
    if equations <= unknowns:
        raise IdentifiabilityError(
            f"{cause}: RIS phases of rank {rank} give {equations} equations for Nr(N+K-1) = "
            f"{unknowns} unknowns. {fix}"
        )
    if elements * users > LARGEST_JACOBIAN:
        raise IdentifiabilityError(
            f"With fewer independent slots than elements, Nr*K may be at most {LARGEST_JACOBIAN}, "
            f"and is {elements * users}. {fix}"
        )
    if not _has_full_jacobian(phases, ports, users):
        raise IdentifiabilityError(
            f"{cause}: the RIS phases, of rank {rank}, do not tell all {elements} elements apart. "
            f"{fix}"
        )


def _has_full_jacobian(phases: np.ndarray, ports: int, users: int) -> bool:
    """Whether the Nr factors that H and G share are the only changes of G that H can absorb.

    The test is the rank of the Jacobian's Gram matrix in G, after H has been eliminated.
    """
    elements = phases.shape[1]
    h, g = generic_values(0, ports, elements), generic_values(1, elements, users)
    overlap = phases.conj().T @ phases
    h_gram, g_gram = h.conj().T @ h, overlap * (g.conj() @ g.T)
    if gram_rank(g_gram) == elements:
        cross = (overlap[:, None] * g.T).reshape(-1, elements)
        kept = np.kron(overlap, np.eye(users)) - cross @ np.linalg.solve(g_gram, cross.conj().T)
        information = np.kron(h_gram, np.ones((users, users))) * kept
        size = elements * np.abs(h_gram * overlap).max()
        # With the shared factors filled in, Cholesky can test the rank, ten times as fast as eigh.
        own = g[:, :, None] * g[:, None].conj() / (np.abs(g) ** 2).sum(1)[:, None, None]
        blocks = np.einsum("rkrl->rkl", information.reshape(elements, users, elements, users))
        blocks += size * (own - RANK_TOLERANCE / elements * np.eye(users))
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(information)
            return True
    return False


def generic_values(seed: int, *shape: int) -> np.ndarray:
    """Gaussian values, at which a rank is the generic one with probability 1."""
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ np.array([1, 1j])


def gram_rank(gram: np.ndarray) -> np.ndarray:
    """The rank of Hermitian matrices (..., n, n), whatever the scale of their rows."""
    scale = np.sqrt(np.einsum("...kk->...k", gram).real).clip(1e-150)
    values = np.linalg.eigvalsh(gram / (scale[..., :, None] * scale[..., None, :]))
    return np.count_nonzero(values > RANK_TOLERANCE, axis=-1)
