"""The default schedule: even visits, orthogonal RIS phases, and codes that keep users apart."""

from functools import lru_cache
from typing import Any

import numpy as np

from ntfas_torch.checks import switch
from ntfas_torch.model.covariance import checked_covariance, extension_floor, spread_ports
from ntfas_torch.model.identifiability import TOLERABLE_FLOOR
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.sounding import design_phases
from ntfas_torch.model.system import System

_CODE_ALPHABET = np.exp(2j * np.pi * np.arange(64) / 64)
_CODE_STARTS = 64
_CODE_SWEEPS = 20


def design_schedule(
    system: System,
    port_covariance: Any = None,
    *,
    direct_link: bool = False,
    ris_states: Any = None,
) -> Schedule:
    """Design the ports, phases and codes for `system`. The result is the same on every call.

    The schedule is not checked here. Each receiver raises an error if it cannot work with it.

    Args:
        system: the sizes.
        port_covariance: (N, N). If there are more ports than a frame can read twice, the schedule
            then reads only a well-spread subset, and receivers estimate the others.
        direct_link: choose phases with which a receiver can tell the surface from a direct link.
        ris_states: the only reflection coefficients (S,) to use, or a name such as "1bit".
    """
    direct_link = switch("direct_link", direct_link)
    sounded = np.arange(system.ports)
    if port_covariance is not None:
        sounded = _ports_to_sound(system, checked_covariance(port_covariance, system.ports))
    selection = sounded[round_robin(system.blocks, system.rf_chains, len(sounded))]
    return Schedule(
        selection,
        design_phases(
            system.slots, system.ris_elements, direct_link=direct_link, ris_states=ris_states
        ),
        design_codes(selection, system.users),
        system.ports,
        port_covariance=port_covariance if len(sounded) < system.ports else None,
        direct_link=direct_link,
        symbols=system.symbols,
        references=system.references,
    )


def round_robin(blocks: int, chains: int, ports: int) -> np.ndarray:
    """(I, M) ports, taken in turn so that visits are even."""
    return np.arange(blocks * chains, dtype=np.int64).reshape(blocks, chains) % ports


def design_codes(selection: np.ndarray, users: int) -> np.ndarray:
    """Unit-modulus codes C (I, K) that make the worst pair's leakage small.

    The leakage of a pair is sum_n |W_n[k,l]|² / visits(n) / (I M) = c^H O c, with c the product
    C[:,k] conj(C[:,l]) and O the overlap of the blocks. Coordinate descent from many seeded starts
    lowers the sum of its eighth powers. Phases have 6 bits, so that rounding cannot send two
    machines to different codes.
    """
    return _searched_codes(tuple(map(tuple, selection.tolist())), users).copy()


@lru_cache(maxsize=16)  # a sweep, or a search for sizes, asks for the same again
def _searched_codes(ports: tuple[tuple[int, ...], ...], users: int) -> np.ndarray:
    selection, blocks = np.array(ports), len(ports)
    incidence = (selection == np.unique(selection)[:, None, None]).sum(-1)
    overlap = (incidence.T / incidence.sum(1)) @ incidence / selection.size
    starts = max(1, min(_CODE_STARTS, 2**15 // (blocks * users**2)))
    codes = np.random.default_rng(0).choice(_CODE_ALPHABET, (starts, blocks, users))
    if users == 1:
        return np.ones((blocks, 1), complex)
    for _ in range(max(2, min(_CODE_SWEEPS, 2**13 // (blocks * users)))):
        before = codes.copy()
        for user in range(users):
            _improve_user(codes, user, overlap)
        if (codes == before).all():
            break
    pairs = (codes[..., None] * codes[..., None, :].conj())[..., *np.triu_indices(users, 1)]
    worst = (pairs.conj() * (overlap @ pairs)).real.sum(1).max(1)
    return codes[worst.round(9).argmin()]


def _improve_user(codes: np.ndarray, user: int, overlap: np.ndarray) -> None:
    """Give each entry of one user's code its best phase, in place, in all starts (S, I, K)."""
    others = np.delete(codes, user, axis=2).conj()
    pairs = codes[..., user, None] * others
    leakage = (pairs.conj() * (overlap @ pairs)).real.sum(1)
    every_start = np.arange(len(codes))
    for block, weights in enumerate(overlap):
        # The leakage is linear in one unit-modulus entry: a constant plus Re(entry * slope).
        slope = 2 * others[:, block] * (weights @ pairs - weights[block] * pairs[:, block]).conj()
        step = _CODE_ALPHABET - codes[:, block, user, None]
        candidates = leakage[:, None] + (step[..., None] * slope[:, None]).real
        cost = np.square(np.square(np.square(candidates))).sum(-1) ** (1 / 8)
        best = cost.round(9).argmin(1)
        codes[:, block, user] = _CODE_ALPHABET[best]
        pairs[:, block] = codes[:, block, user, None] * others[:, block]
        leakage = candidates[every_start, best]


def _ports_to_sound(system: System, covariance: np.ndarray) -> np.ndarray:
    visits = system.blocks * system.rf_chains
    revisited = max(visits // 2, system.rf_chains)
    if system.ports > revisited:
        subset = spread_ports(covariance, revisited)
        # If some ports can still be revisited, sounding them all is better than a poor extension.
        if system.ports >= visits or extension_floor(covariance, subset) <= TOLERABLE_FLOOR:
            return subset
    return np.arange(system.ports)
