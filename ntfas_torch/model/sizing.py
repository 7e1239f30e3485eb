"""Whether sizes that are identifiable also work well, and the nearest ones that do.

Nothing is decoded here. Two numbers, computed from a schedule and some typical channels, predict
how far the two-stage receivers stay from the Cramér-Rao bound: `mixing_excess` for stage 1, and
the equations per unknown for stage 2. benchmarks/sizes.py checks these predictions.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ntfas_torch.errors import IdentifiabilityError, InputError
from ntfas_torch.model.convergence import mixing_shares
from ntfas_torch.model.covariance import extension_floor
from ntfas_torch.model.identifiability import (
    TOLERABLE_FLOOR,
    check_first_stage,
)
from ntfas_torch.model.offset_ambiguity import resolvable_offset
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.schedule_design import design_schedule
from ntfas_torch.model.separability import check_second_stage, surface_phases
from ntfas_torch.model.system import System

_POOR_EXCESS, _GOOD_EXCESS = 0.24, 0.15
"""Values of `mixing_excess`. A warning starts at the first (0.9 dB), and `auto` aims at 0.6 dB."""
_LEAST_SLACK = 1.2
"""The equations that stage 2 needs for each unknown."""
_WEAK_DIRECTION = 0.1
"""A direction of H or G with this share of the mean power counts as half a dimension."""
_MOST_STEPS = 24
_SEARCHED_OFFSET = 1.0
"""`tracking` searches this far by default, in cycles per frame, however small the offsets are."""
_OFFSET_MARGIN, _CLEARLY_APART = 1.25, 0.9
"""Chosen codes have less than this coherence, up to this factor beyond the searched offsets."""
_MOST_USERS_AT_LOW_RANK = 24
"""With more users, the rank test for each candidate size would take seconds to minutes."""


@dataclass(frozen=True)
class SizingContext:
    """Everything except the sizes that decides a designed schedule, and how well it works.

    Attributes:
        ris_to_bs: some typical H (F, N, Nr).
        user_to_ris: their G (F, Nr, K).
        cfo: the largest frequency offset, if the frames need a receiver that tracks. That is 0
            where the users only move, and None where nothing changes during a frame.
    """

    ris_to_bs: np.ndarray
    user_to_ris: np.ndarray
    covariance: np.ndarray | None = None
    direct_link: bool = False
    ris_states: np.ndarray | None = None
    cfo: float | None = None

    def design(self, system: System) -> Schedule:
        return design_schedule(
            system, self.covariance, direct_link=self.direct_link, ris_states=self.ris_states
        )


def flaws(
    schedule: Schedule, conditions: SizingContext, uses_stage2: bool = True
) -> dict[str, str]:
    """Why receivers would refuse this schedule or do poorly. Each key is the size to raise."""
    return _judge(schedule, conditions, _POOR_EXCESS, uses_stage2=uses_stage2)[0]


def grown(system: System, conditions: SizingContext, free: Collection[str]) -> tuple[System, bool]:
    """Raise the sizes in `free` while that helps. Return the system, and whether it has no flaw.

    The slots are raised to Nr, or to Nr + 1 with a direct link. With that many, stage 2 works on
    any channel.
    """
    for step in range(_MOST_STEPS):
        least = _least_blocks(system, conditions) if "blocks" in free else 0
        try:
            system = replace(system, blocks=max(system.blocks, least))
            found, excess = _judge(conditions.design(system), conditions, _GOOD_EXCESS, free)
            size = next((name for name in found if name in free), None)
            if size is None or step == _MOST_STEPS - 1:
                if "blocks" in free and not found:
                    system = _resolving_offsets(system, conditions)
                return system, not found
            # Far from the goal, larger steps avoid designing codes for many sizes.
            stride = system.blocks // (2 if 3 * _GOOD_EXCESS < excess < math.inf else 8)
            raised = {
                "symbols": 2 * system.users + 2,
                "slots": max(system.ris_elements + conditions.direct_link, system.slots + 1),
                "blocks": system.blocks + max(stride, 1),
            }
            system = replace(system, **{size: raised[size]})
        except InputError:  # beyond the limits of a System
            break
    return system, False


def mixing_excess(schedule: Schedule, conditions: SizingContext) -> float:
    """The error from stage 1 mixing the users, divided by the error that no receiver can avoid.

    Errors are counted in units of the noise in one well-determined unknown. A mixing error that
    each iteration multiplies by q costs q / (1 - q) units in Phi, and as many in the reference
    symbols. The unavoidable error is one unit for each of the cascade's Nr(N+K-1) unknowns, and
    T/R units for each user's scale.
    """
    h, g = conditions.ris_to_bs[:, schedule.sounded_ports], conditions.user_to_ris
    composite = schedule.phase_values @ (h[..., None] * g[:, None])
    shares = mixing_shares(schedule.incidence, schedule.code_values, composite).clip(0, 1 - 1e-6)
    (_, ports, elements), users, symbols = h.shape, schedule.users, schedule.symbols
    unavoidable = elements * (ports + users - 1) + users * symbols / schedule.references
    skew = symbols / max(symbols - users, symbols / 4)  # the rows of X are not orthogonal
    return float(2 * skew * (shares / (1 - shares)).sum((1, 2)).mean() / unavoidable)


def _judge(
    schedule: Schedule,
    conditions: SizingContext,
    most_excess: float,
    free: Collection[str] = (),
    uses_stage2: bool = True,
) -> tuple[dict[str, str], float]:
    """The flaws and the `mixing_excess`. If another size in `free` must rise, it stops there."""
    found, users, symbols = {}, schedule.users, schedule.symbols
    if users > 1 and symbols < users + 2:
        found["symbols"] = (
            f"With {symbols} symbol(s) for {users} users, X has too low a rank in many frames."
        )
    if uses_stage2 and (cause := _too_few_slots(schedule, conditions)):
        found["slots"] = cause
    if any(name in free for name in found):
        return found, math.inf
    if users > max(_MOST_USERS_AT_LOW_RANK, schedule.phase_rank):
        size = "slots" if schedule.ris_elements >= users else "ris_elements"
        cause = f"A surface of rank {schedule.phase_rank} hardly carries {users} users."
        return found | {size: cause}, math.inf
    try:
        check_first_stage(schedule, symbols)
    except IdentifiabilityError as error:
        return found | {"blocks": str(error)}, math.inf
    covariance, sounded = schedule.port_covariance, schedule.sounded_ports
    if (excess := mixing_excess(schedule, conditions)) > most_excess:
        found["blocks"] = (
            f"In {schedule.frame_shape[0]} blocks the codes barely tell {users} users apart, which "
            f"costs bals and fast about {10 * math.log10(1 + excess):.1f} dB of NMSE."
        )
    elif covariance is not None and extension_floor(covariance, sounded) > TOLERABLE_FLOOR:
        found["blocks"] = f"The {len(sounded)} sounded ports predict the other ports poorly."
    return found, excess


def _resolving_offsets(system: System, conditions: SizingContext) -> System:
    """`system` with the fewest blocks in which no frequency offset makes two codes alike.

    A dense antenna revisits each port only once, however many blocks it has, so it may never have
    a margin. It then gets the fewest blocks that resolve the offsets at all, or stays as it is.
    """
    if conditions.cfo is None:
        return system
    searched = max(conditions.cfo, _SEARCHED_OFFSET)
    wanted = _OFFSET_MARGIN * searched
    # A port that is visited in every b-th block cannot tell offsets apart that differ by I/b.
    ports = len(conditions.design(system).sounded_ports)
    fewest = max(system.blocks, math.ceil(2 * searched * ports / system.rf_chains))
    barely = None
    for blocks in range(fewest, 2 * fewest + 5, max(fewest // 8, 1)):
        try:
            schedule = conditions.design(larger := replace(system, blocks=blocks))
        except InputError:  # beyond the limits of a System
            break
        if resolvable_offset(schedule, searched) < searched or flaws(schedule, conditions):
            continue
        if resolvable_offset(schedule, wanted, _CLEARLY_APART) == wanted:
            return larger
        barely = barely or larger
    return barely or system


def _too_few_slots(schedule: Schedule, conditions: SizingContext) -> str | None:
    """Stage 2's count of equations and unknowns, with the ranks of H and G in place of N and K."""
    elements, (_, rank) = schedule.ris_elements, surface_phases(schedule)
    if rank == elements:
        return None
    links = conditions.ris_to_bs[:, schedule.sounded_ports], conditions.user_to_ris
    ports, users = map(_effective_rank, links)
    slack = rank * ports * users / (elements * (ports + users - 1))
    if slack < _LEAST_SLACK:
        return (
            f"With fewer independent slots ({rank}) than elements ({elements}), the built-in "
            "stage 2 needs channels with many strong paths. Here H has only about "
            f"{ports:.1f} strong singular values, and G about {users:.1f}."
        )
    try:
        check_second_stage(schedule)
    except IdentifiabilityError as error:
        return str(error)
    return None


def _effective_rank(matrices: np.ndarray) -> float:
    powers = np.linalg.svd(matrices, compute_uv=False) ** 2
    weak = _WEAK_DIRECTION * powers.mean(1, keepdims=True) + 1e-300
    return max(float(np.median((powers / (powers + weak)).sum(1))), 1.0)


def _least_blocks(system: System, conditions: SizingContext) -> int:
    """Two visits to each port, and enough blocks for a surface of low rank to carry all users."""
    if system.users == 1:
        return 1 if conditions.covariance is not None else -(-system.ports // system.rf_chains)
    ports = system.ports if conditions.covariance is None else system.rf_chains
    return max(-(-2 * ports // system.rf_chains), -(-system.users // system.ris_elements))
