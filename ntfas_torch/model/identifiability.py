"""Whether a schedule determines the symbols and the cascade, and if not, why.

The paper's four inequalities are necessary but not sufficient: if only they hold, Algorithm 1
can fit the frame perfectly with a wrong estimate.
"""

import warnings

import numpy as np

from ntfas_torch.errors import AccuracyWarning, IdentifiabilityError
from ntfas_torch.model.covariance import extension_floor
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.separability import LARGEST_JACOBIAN as LARGEST_JACOBIAN
from ntfas_torch.model.separability import (
    RANK_TOLERANCE,
    check_second_stage,
    enough_slots,
    generic_values,
    gram_rank,
)

TOLERABLE_FLOOR = 10 ** (-30 / 10)
"""An NMSE floor from unsounded ports above this is worth a warning."""
SITE_ROUTE = (
    " To estimate so large a surface from few slots, survey its site once with ntfas-train "
    "model.receiver=site, and use the receiver site with that checkpoint."
)
_LARGE_SURFACE = 32


def check_identifiable(
    schedule: Schedule, symbols: int, *, known_symbols: bool = False, second_stage: bool = True
) -> None:
    """Raise `IdentifiabilityError` unless frames of T = `symbols` determine X and the cascade.

    With `known_symbols`, only the cascade has to be determined. A direct link is never counted on
    to tell the users apart, since it may be weak. Without `second_stage`, it is enough that X and
    Phi are determined.
    """
    check_sounding(schedule)
    try:
        _check_paper_inequalities(schedule, symbols, second_stage)
        check_first_stage(schedule, symbols, known_symbols=known_symbols)
        if second_stage:
            check_second_stage(schedule)
    except IdentifiabilityError as error:
        is_large = schedule.ris_elements >= max(_LARGE_SURFACE, 2 * schedule.frame_shape[1])
        if not (second_stage and is_large):
            raise
        raise IdentifiabilityError(f"{error}{SITE_ROUTE}") from None


def check_first_stage(schedule: Schedule, symbols: int, *, known_symbols: bool = False) -> None:
    """Raise unless the ports and codes determine Phi and X."""
    # Symbols beyond the K-th add precision, but no rank.
    rank_symbols = min(symbols, schedule.users)
    check_sounding(schedule)
    _check_ports(schedule, rank_symbols)
    if not known_symbols:
        _check_code_pairs(schedule)
        # Otherwise each port's Phi has rank K, and then distinct codes are sufficient.
        if min(rank_symbols, schedule.phase_rank) < schedule.users:
            _check_first_stage_rank(schedule, rank_symbols)


def warn_of_extension_floor(schedule: Schedule) -> None:
    """Tell the user if the aperture is too wide for the sounded ports."""
    if schedule.port_covariance is None:
        return
    floor = extension_floor(schedule.port_covariance, schedule.sounded_ports)
    if floor > TOLERABLE_FLOOR:
        warnings.warn(
            f"The aperture is too wide for {len(schedule.sounded_ports)} sounded ports: the NMSE "
            f"over all {schedule.num_ports} cannot fall below about {10 * np.log10(floor):.0f} dB "
            "at any SNR. Raise system.blocks or system.rf_chains, or use ports that are more "
            "strongly correlated, as in a narrower aperture.",
            AccuracyWarning,
            stacklevel=2,
        )


def check_sounding(schedule: Schedule) -> None:
    """Raise unless every port is sounded, or can be inferred from those that are."""
    ports, sounded = schedule.num_ports, schedule.sounded_ports
    missing = np.setdiff1d(range(ports), sounded)
    if len(missing) == 0:
        return
    cause = f"{len(missing)} of the {ports} ports are never sounded (the first is {missing[0]})"
    covariance = schedule.port_covariance
    if covariance is None:
        raise IdentifiabilityError(
            f"{cause}, so their channel is unknown. Raise system.blocks to "
            f"{_enough_blocks(schedule)} or more, raise system.rf_chains, "
            "lower system.ports, or give a port covariance (channel=jakes and "
            "channel=correlated have one)."
        )
    missing_share = covariance.diagonal().real[missing].sum() / ports
    if extension_floor(covariance, sounded) > max(0.99 * missing_share, TOLERABLE_FLOOR):
        raise IdentifiabilityError(
            f"{cause}, and the port covariance shows no correlation to infer them from. Raise "
            "system.blocks or system.rf_chains, or lower system.ports."
        )


def _check_paper_inequalities(schedule: Schedule, symbols: int, second_stage: bool) -> None:
    blocks, slots, chains = schedule.frame_shape
    users, ports, elements = schedule.users, len(schedule.sounded_ports), schedule.ris_elements
    for rule, left, right, fix in (
        ("IMT >= KN", blocks * chains * symbols, users * ports, "symbols"),
        ("IPM >= K", blocks * slots * chains, users, "blocks"),
        ("PK >= Nr", slots * users, elements, f"slots to {enough_slots(schedule)}"),
        ("PN >= Nr", slots * ports, elements, f"slots to {enough_slots(schedule)}"),
    )[: 4 if second_stage else 2]:
        if left < right:
            raise IdentifiabilityError(
                f"The paper's condition {rule} fails: {left} < {right}, so a least-squares update "
                f"has too few equations. Raise system.{fix}."
            )


def _check_ports(schedule: Schedule, symbols: int) -> None:
    visits = schedule.incidence.sum(1)
    x = generic_values(0, schedule.users, symbols)
    ranks = gram_rank(_code_grams(schedule) * (x @ x.conj().T))
    worst = ranks.argmin()
    if ranks[worst] == schedule.users:
        return
    port = schedule.sounded_ports[worst]
    if visits[worst] * symbols < schedule.users:
        raise IdentifiabilityError(
            f"Port {port} is sounded in {visits[worst]} block(s) of {symbols} symbol(s): too few "
            f"samples for {schedule.users} users. Raise system.symbols or system.blocks."
        )
    raise IdentifiabilityError(
        f"In the blocks that sound port {port}, the codes are zero or too alike to give every "
        "user's channel. Use nonzero codes that differ, or raise system.symbols."
    )


def _check_code_pairs(schedule: Schedule) -> None:
    if schedule.users > 1 and schedule.incidence.sum(1).max() == 1:
        raise IdentifiabilityError(
            "Each port is sounded only once, so any mixing of the users fits the data equally "
            f"well. Raise system.blocks to {_enough_blocks(schedule)} or more, raise "
            "system.rf_chains, or lower system.ports, until ports are revisited."
        )
    grams = _code_grams(schedule)
    power = np.einsum("nkk->nk", grams).real
    coherence = (np.abs(grams) ** 2 / (power[:, :, None] * power[:, None])).min(0)
    alike = np.argwhere(np.triu(coherence > 1 - 1e-6, 1))
    if len(alike):
        raise IdentifiabilityError(
            f"Users {alike[0, 0]} and {alike[0, 1]} (counted from 0) have proportional codes at "
            "every port, over the blocks that sound it, and cannot be told apart. Change the "
            "codes, or use the designed schedule."
        )


def _check_first_stage_rank(schedule: Schedule, symbols: int) -> None:
    """Raise unless the users' K scale factors are the only changes of X that Phi can absorb.

    The test is the rank of the Jacobian's Gram matrix in X, after Phi has been eliminated.
    """
    users, elements = schedule.users, schedule.ris_elements
    x, g = generic_values(0, users, symbols), generic_values(1, elements, users)
    information = np.zeros((users, symbols, users, symbols), complex)
    for port, code_gram in enumerate(_code_grams(schedule).conj()):
        phi = (schedule.phase_values * generic_values(2 + port, 1, elements)) @ g
        cross = (code_gram[:, None] * x.T).reshape(-1, users)
        absorbed = cross @ np.linalg.solve(code_gram * (x.conj() @ x.T), cross.conj().T)
        kept = np.kron(code_gram, np.eye(symbols)) - absorbed
        information += (phi.conj().T @ phi)[:, None, :, None] * kept.reshape(information.shape)
    size = users * symbols
    scale = np.abs(schedule.phase_values).max() ** 2 * np.abs(schedule.code_values).max() ** 2
    values = np.linalg.eigvalsh(information.reshape(size, size))
    # With T = 1 only rounding is left, so the threshold cannot rest on the matrix alone.
    rank = np.count_nonzero(values > RANK_TOLERANCE * max(values[-1], scale))
    if rank >= size - users and _mixing_rank(schedule, g) == users:
        return
    if elements < users:
        cause, fix = (
            f"With only {elements} RIS elements, the channel has too low a rank",
            "ris_elements",
        )
    elif schedule.phase_rank < users:
        cause, fix = (
            f"With RIS phases of rank {schedule.phase_rank}, the channel has too low a rank",
            "slots",
        )
    else:
        cause, fix = f"A frame of {symbols} symbols is too short", "symbols"
    raise IdentifiabilityError(
        f"{cause} to tell {users} users apart. Raise system.{fix} or system.blocks, or lower "
        "system.users."
    )


def _mixing_rank(schedule: Schedule, g: np.ndarray) -> int:
    """The rank of A at a generic H."""
    h = generic_values(2, len(schedule.sounded_ports), schedule.ris_elements)
    phi = (h[:, None] * schedule.phase_values) @ g
    return int(gram_rank((_code_grams(schedule).conj() * (phi.conj().swapaxes(1, 2) @ phi)).sum(0)))


def _enough_blocks(schedule: Schedule) -> int:
    """The number of blocks in which every port is visited twice."""
    return -(-2 * schedule.num_ports // schedule.frame_shape[2])


def _code_grams(schedule: Schedule) -> np.ndarray:
    """W_n[k,l] = sum over the blocks i that sound port n of C[i,k] conj(C[i,l])."""
    codes = schedule.code_values
    return np.tensordot(schedule.incidence, codes[:, :, None] * codes[:, None].conj(), 1)
