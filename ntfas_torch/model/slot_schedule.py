"""Protocols that are given slot by slot, and the design of the two that compete with NTFAS.

Those two are reconstructed from the abstract of arXiv:2604.18138. Both take the I*P*T channel uses
and the unit-modulus phases and codes of NTFAS, and so the same overhead and transmit energy.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import one_of
from ntfas_torch.errors import IdentifiabilityError, InputError
from ntfas_torch.model.covariance import checked_covariance
from ntfas_torch.model.identifiability import check_sounding
from ntfas_torch.model.protocol import Protocol, Timeline
from ntfas_torch.model.schedule import Schedule, checked_matrix, port_indices
from ntfas_torch.model.schedule_design import design_codes
from ntfas_torch.model.sounding import design_phases

PROTOCOLS = ("npf", "pf")
MOST_UNKNOWNS = 2048
"""Nr(N+K). The G update solves for Nr*K unknowns at once, in every frame and iteration."""
_LARGEST_TABLE = 2**25
_CANDIDATES = 32


@dataclass(frozen=True, eq=False)
class SlotSchedule(Protocol):
    """A protocol whose ports, phases and codes may all change in each of the J = I*P slots.

    The base station receives Y[j] = S_j H diag(Theta[j]) G diag(C[j]) X + noise. The protocol works
    with every effect, and `TrilinearReceiver` decodes its frames. Arrays may be NumPy or torch.

    Attributes:
        selection: (J, M) ports of each slot, counted from 0.
        phases: Theta (J, Nr), the complex reflection coefficients of each slot.
        codes: C (J, K), each user's complex code in each slot.
        frame_shape: (I, P, M), which groups the slots into blocks. By default the system's.
        port_covariance: as in `Schedule`.
        slowest_rate: the largest fraction of its error that may be left after one iteration of a
            receiver. A value near 1 makes the receiver's stopping rule stricter.

    Example:
        >>> protocol = SlotSchedule(selection, phases, codes)
        >>> frames = simulate(System(), frames=100, snr_db=10, protocol=protocol)
        >>> estimate = TrilinearReceiver(protocol)(frames.received, frames.reference)
    """

    selection: np.ndarray
    phases: np.ndarray
    codes: np.ndarray
    frame_shape: tuple[int, int, int] | None = None
    port_covariance: np.ndarray | None = None
    slowest_rate: float = 0.0

    def __post_init__(self) -> None:
        ports = port_indices(checked_matrix("selection", "(J, M)", self.selection), None, "Slot")
        checked: dict[str, Any] = {
            "selection": ports,
            "phases": checked_matrix("phases", "(J, Nr)", self.phases),
            "codes": checked_matrix("codes", "(J, K)", self.codes),
        }
        if len(set(rows := [len(each) for each in checked.values()])) > 1:
            raise InputError(
                "selection (J, M), phases (J, Nr) and codes (J, K) need one row for each slot of "
                f"the frame, and have {rows[0]}, {rows[1]} and {rows[2]} rows."
            )
        if self.frame_shape is not None:
            shape = checked["frame_shape"] = tuple(self.frame_shape)
            if len(shape) != 3 or (shape[0] * shape[1], shape[2]) != ports.shape:
                raise InputError(
                    f"frame_shape must be (I, P, M) with (I*P, M) = {ports.shape}, and is {shape}."
                )
        if self.port_covariance is not None:
            size = max(len(self.port_covariance), ports.max() + 1)
            checked["port_covariance"] = checked_covariance(self.port_covariance, size)
        vars(self).update(checked)  # the fields are frozen

    def __repr__(self) -> str:
        (slots, chains), elements = self.selection.shape, self.phases.shape[1]
        return f"SlotSchedule(K={self.codes.shape[1]}, M={chains}, Nr={elements}, J={slots})"

    @cached_property
    def sounded_ports(self) -> np.ndarray:
        """The ports that some slot selects, in rising order."""
        return np.unique(self.selection)

    @cached_property
    def incidence(self) -> np.ndarray:
        """(sounded ports, J): 1 where slot j selects that port."""
        return (self.selection == self.sounded_ports[:, None, None]).sum(-1)

    @cached_property
    def weights(self) -> np.ndarray:
        """w[j,r,k] = Theta[j,r] C[j,k], by which H[n,r] G[r,k] X[k,t] enters slot j."""
        return self.phases[:, :, None] * self.codes[:, None]

    @cached_property
    def port_grams(self) -> np.ndarray:
        """(N, Nr, K, Nr, K): the sum of conj(w[j,r,k]) w[j,s,l] over the slots at each port."""
        seen = (self.weights[visits > 0] for visits in self.incidence)
        return np.stack([np.tensordot(weights.conj(), weights, (0, 0)) for weights in seen])

    def timeline(self, like: Tensor) -> Timeline:
        is_new = np.append(True, np.diff(self.phases, axis=0).any(1))
        return Timeline(
            torch.as_tensor(self.selection, dtype=torch.int64, device=like.device),
            torch.as_tensor(self.phases[is_new]).to(like),
            torch.as_tensor(is_new.cumsum() - 1, dtype=torch.int64, device=like.device),
            torch.as_tensor(self.codes).to(like),
        )

    def mixing(self, ris_to_bs: Tensor, user_to_ris: Tensor) -> Tensor:
        """A (..., J*M, K) from H (..., N, Nr) and G (..., Nr, K)."""
        ports = torch.as_tensor(self.selection, dtype=torch.int64, device=ris_to_bs.device)
        phases, codes = (
            torch.as_tensor(v).to(ris_to_bs)[:, None] for v in (self.phases, self.codes)
        )
        rows = (ris_to_bs[..., ports, :] * phases).flatten(-3, -2) @ user_to_ris
        return (rows.unflatten(-2, ports.shape) * codes).flatten(-3, -2)


def design_slot_schedule(
    protocol: str, ntfas: Schedule, symbols: int, ris_states: Any = None
) -> SlotSchedule:
    """A competing schedule with the sizes and the sounded ports of `ntfas`.

    In "npf" (nested PARAFAC2) ports, phases and codes change in every slot. In "pf" (PARAFAC)
    ports and phases stay for each of P blocks, and codes change over its I slots. Of several
    seeded candidates, the best conditioned is taken. If none is identifiable, that is an error.
    With `ris_states`, as in `design_schedule`, the phases keep to those.
    """
    one_of("protocol", protocol, PROTOCOLS)
    ports, elements, users = len(ntfas.sounded_ports), ntfas.ris_elements, ntfas.users
    unknowns = elements * (ports + users)
    if _is_too_large(ports, elements, users):
        raise InputError(
            f"The trilinear receivers take at most Nr(N+K) = {MOST_UNKNOWNS} and N(Nr K)² = "
            f"{_LARGEST_TABLE:,}, and this system is larger. Lower system.ris_elements."
        )
    _, slots, chains = ntfas.frame_shape
    if protocol == "pf" and slots * chains < ports:
        raise InputError(
            f"The pf protocol cannot sound {ports} ports in {slots} blocks of {chains}. Raise "
            "system.slots."
        )
    check_sounding(ntfas)
    tries = max(2, min(_CANDIDATES, 2**27 // unknowns**3))
    candidates = (_candidate(protocol, ntfas, seed, ris_states) for seed in range(tries))
    cost, best = min(
        ((_error_gain(each, symbols), each) for each in candidates), key=lambda x: x[0]
    )
    if cost == np.inf:
        raise InputError(
            f"The {protocol} protocol cannot identify this system: its Jacobian in H, G and X has "
            "too low a rank. Raise system.slots or system.blocks, or lower system.ris_elements or "
            "system.users."
        )
    return best


def check_slot_schedule(schedule: SlotSchedule) -> None:
    """Raise `IdentifiabilityError` unless its frames determine X and the cascade."""
    ports, (_, elements, users) = len(schedule.sounded_ports), schedule.weights.shape
    if schedule.port_covariance is None and ports <= schedule.sounded_ports[-1]:
        unused = np.setdiff1d(np.arange(schedule.sounded_ports[-1]), schedule.sounded_ports)
        raise IdentifiabilityError(
            f"No slot selects port {unused[0]}, so its channel cannot be estimated. Select every "
            "port (they are counted from 0), or give port_covariance."
        )
    if not _is_too_large(ports, elements, users) and _error_gain(schedule, users) == np.inf:
        raise IdentifiabilityError(
            f"{schedule} does not determine H, G and X. Each port needs at least Nr/K slots with "
            "different phases, and the users need different codes. Add slots, or vary them more."
        )


def _is_too_large(ports: int, elements: int, users: int) -> bool:
    unknowns = elements * (ports + users)
    return unknowns > MOST_UNKNOWNS or ports * (elements * users) ** 2 > _LARGEST_TABLE


def _candidate(protocol: str, ntfas: Schedule, seed: int, ris_states: Any) -> SlotSchedule:
    blocks, slots, chains = ntfas.frame_shape
    sounded, elements, users = ntfas.sounded_ports, ntfas.ris_elements, ntfas.users
    rng = np.random.default_rng(seed)
    changes = blocks * slots if protocol == "npf" else slots
    selection = sounded[_shuffled_ports(rng, changes, chains, len(sounded))]
    phases = design_phases(changes, elements, ris_states=ris_states)
    if seed % 2 and ris_states is None:
        phases = np.exp(2j * np.pi * rng.random(phases.shape))
    elif seed % 2:
        phases = rng.permuted(phases, axis=0)
    if protocol == "npf":
        codes = np.exp(2j * np.pi * rng.random((changes, users)))
        return SlotSchedule(selection, phases, codes, ntfas.frame_shape, ntfas.port_covariance)
    return SlotSchedule(
        selection.repeat(blocks, 0),
        phases.repeat(blocks, 0),
        np.tile(_slot_codes(blocks, users), (slots, 1)),
        (slots, blocks, chains),
        ntfas.port_covariance,
        slowest_rate=0.95,  # a port sees few RIS patterns, so H and G separate slowly
    )


@cache
def _slot_codes(slots: int, users: int) -> np.ndarray:
    """Orthogonal codes, or the least coherent ones where there are too few slots for that."""
    if slots >= users:
        return design_phases(slots, users)
    return design_codes(np.zeros((slots, 1), np.int64), users)


def _shuffled_ports(rng: np.random.Generator, rows: int, chains: int, ports: int) -> np.ndarray:
    """Ports in random order, each read equally often. A fixed cycle would alias DFT columns."""
    visits, selection = np.zeros(ports), np.empty((rows, chains), np.int64)
    for row in selection:
        row[:] = np.sort((visits + rng.random(ports)).argsort()[:chains])
        visits[row] += 1
    return selection


def _error_gain(schedule: SlotSchedule, symbols: int) -> float:
    """trace(F^+) for the Fisher matrix F of H, G and X at a generic point, or infinity.

    F may lack only the Nr factors that H and G share and the K that G and X share.
    """
    grams = schedule.port_grams
    ports, elements, users = grams.shape[:3]
    rng = np.random.default_rng(0)
    # Equal magnitudes, so that no port or element counts for more than another.
    h, g = (np.exp(2j * np.pi * rng.random(s)) for s in ((ports, elements), (elements, users)))
    x = design_phases(users, users)[:, : min(symbols, users)]  # more columns add no rank
    x = x * np.exp(2j * np.pi * rng.random(x.shape))
    xx, eye = x.conj() @ x.T, np.eye(x.shape[1])

    def block(left: str, right: str, rows: int, *factors: np.ndarray) -> np.ndarray:
        plan = ("greedy", 4 * _LARGEST_TABLE)  # room for intermediates
        return np.einsum(f"nrksl,{left}->{right}", grams, *factors, optimize=plan).reshape(rows, -1)

    size_h, size_g = h.size, g.size
    hh = block("rk,sl,kl,nm", "nrms", size_h, g.conj(), g, xx, np.eye(ports))
    hg = block("rk,ns,kl", "nrsl", size_h, g.conj(), h, xx)
    hx = block("rk,kt,ns,sl", "nrlt", size_h, g.conj(), x.conj(), h, g)
    gg = block("nr,ns,kl", "rksl", size_g, h.conj(), h, xx)
    gx = block("nr,kt,ns,sl", "rklt", size_g, h.conj(), x.conj(), h, g)
    mixing = block("nr,rk,ns,sl", "kl", users, h.conj(), g.conj(), h, g)
    fisher = np.block(
        [[hh, hg, hx], [hg.conj().T, gg, gx], [hx.conj().T, gx.conj().T, np.kron(mixing, eye)]]
    )
    values = np.linalg.eigvalsh(fisher)[elements + users :]
    # Rounding makes every machine choose alike.
    return float(f"{np.sum(1 / values):.6g}") if values[0] > 1e-10 * values[-1] else np.inf
