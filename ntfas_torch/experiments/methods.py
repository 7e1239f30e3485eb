"""What a comparison can run: receivers, genies, bounds and the random link."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.errors import InputError
from ntfas_torch.link.rate import Link, random_link
from ntfas_torch.metrics.bounds import cascade_crb, check_crb_size
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.effects import DirectLink, Effect
from ntfas_torch.model.frames import Truth, noise_variance
from ntfas_torch.model.identifiability import check_identifiable
from ntfas_torch.model.payload import Payload
from ntfas_torch.model.protocol import Protocol
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.receivers.call import run_receiver
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.receivers.facts import workspace_of
from ntfas_torch.receivers.genies import DataAidedEstimator, detect_knowing


@dataclass
class FrameBatch:
    """One batch of frames, which all methods share at all SNRs."""

    draws: Draws
    truth: Truth
    _kept: dict[Any, Any] = field(default_factory=dict)
    _received: tuple[int, float, Tensor] | None = None
    _others: dict[Payload, "FrameBatch"] = field(default_factory=dict)

    def carrying(self, payload: Payload | None) -> "FrameBatch":
        """The same channels and noise, with other reference symbols or code words in X."""
        if payload is not None and payload not in self._others:
            self._others[payload] = FrameBatch(self.draws, payload.fill(self.truth, self.draws))
        return self if payload is None else self._others[payload]

    def once(self, key: Any, compute: Callable[[], Tensor]) -> Tensor:
        """Compute a value that does not depend on the SNR on first use, and keep it."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def once_for(
        self, protocol: Protocol | None, name: str, compute: Callable[[], Tensor]
    ) -> Tensor:
        """`once` for each protocol. A user's may have no hash, so it is known by its identity."""
        self._kept["protocol", id(protocol)] = protocol  # while it is kept, its id is not reused
        return self.once((name, id(protocol)), compute)

    def received(self, protocol: Protocol, snr_db: float) -> Tensor:
        """Y under `protocol`. The latest is kept for the next method."""
        if self._received is None or self._received[:2] != (id(protocol), snr_db):
            self._received = None  # frees its memory for the next
            signal = self.once_for(protocol, "signal", lambda: self.truth.signal(protocol))
            self._received = id(protocol), snr_db, self.truth.add_noise(signal, snr_db)
        return self._received[2]


@dataclass(frozen=True)
class Outcome:
    """What a method gives for F frames. What is None is not scored."""

    symbols: Tensor | None = None
    channels: tuple[Tensor, Tensor] | None = None  # estimates of H and G, scored by their NMSE
    link: Link | tuple[Tensor, Tensor] | None = None  # a link, or the channels to design one for
    bound: Tensor | None = None  # stands for the NMSE
    ok: Tensor | None = None
    converged: Tensor | None = None
    iterations: Tensor | None = None
    direct: Tensor | None = None  # D, which goes with the channels of `link`
    llr: Tensor | None = None
    bits: Tensor | None = None
    decoded: Tensor | None = None
    estimate: Estimate | None = None  # all that the receiver or the genie returned

    @classmethod
    def of(cls, estimate: Any, *unscored: str) -> "Outcome":
        """The fields of an `Estimate`, except those named in `unscored`."""
        channels = estimate.ris_to_bs, estimate.user_to_ris
        given: dict[str, Any] = {f.name: getattr(estimate, f.name, None) for f in fields(cls)}
        given |= {"channels": channels, "link": channels, "estimate": estimate}
        given |= dict.fromkeys(unscored)
        return cls(**given)


class Method:
    """One entry of a comparison.

    Attributes:
        protocol: under which its frames are sent, if it looks at any.
        workspace: entries of its largest array per frame, if that may exceed the system's.
        models: the kinds of effect that it allows for, or None if it has no model to break.
        is_given_the_channel: whether it knows the channel without spending a frame on it.
        chooses_link: whether its rows have a spectral efficiency.
        knows_ris_to_bs: whether it is a receiver that knows H beforehand.
        uses_stage2: whether it may depend on the built-in stage 2 to split Phi into H and G.
        is_bound: whether it is a bound for receivers that know neither H nor G.
    """

    protocol: Protocol | None = None
    workspace: int = 0
    simulated_only = True  # it is given the truth, which recorded frames do not have
    models: tuple[type[Effect], ...] | None = None
    is_given_the_channel = False
    chooses_link = True
    knows_ris_to_bs = False
    uses_stage2 = False
    is_bound = False

    def __call__(self, batch: FrameBatch, snr_db: float) -> Outcome:
        raise NotImplementedError


class SemiBlind(Method):
    """A receiver, which is given Y and the reference symbols and nothing else."""

    def __init__(self, name: str, receiver: Any, protocol: Protocol, system: System) -> None:
        self.name, self.receiver, self.protocol, self.system = name, receiver, protocol, system
        if hasattr(receiver, "check_symbols"):
            receiver.check_symbols(system.symbols)
        # The budget of a batch already allows for four arrays of this size.
        self.workspace = workspace_of(receiver, system) // 4
        self.knows_ris_to_bs = getattr(receiver, "knows_ris_to_bs", False) is True
        self.uses_stage2 = not (self.knows_ris_to_bs or getattr(receiver, "_has_own_stage2", False))

    def __call__(self, batch: FrameBatch, snr_db: float) -> Outcome:
        assert self.protocol is not None
        received = batch.received(self.protocol, snr_db)
        estimate = run_receiver(
            self.name, self.receiver, received, batch.truth.reference, self.system
        )
        return Outcome.of(estimate)


class DataAided(Method):
    """The channel estimate of a genie that knows all of X."""

    uses_stage2 = True

    def __init__(self, schedule: Schedule, system: System) -> None:
        self.protocol, self.estimator = schedule, DataAidedEstimator(schedule)
        self.estimator.check_symbols(system.symbols)

    def __call__(self, batch: FrameBatch, snr_db: float) -> Outcome:
        received = batch.received(self.estimator.schedule, snr_db)
        estimate = self.estimator.knowing(batch.truth, received)
        return Outcome.of(estimate, "symbols", "iterations")


class PerfectCSI(Method):
    """Detection and link design by a genie that knows the channel of every slot."""

    protocol: Schedule
    is_given_the_channel = True

    def __init__(self, schedule: Schedule, system: System) -> None:
        self.protocol = schedule
        if system.rows < system.users:
            raise InputError(
                f"The paper's condition IPM >= K fails: {system.rows} < {system.users}. Raise "
                "system.blocks."
            )

    def __call__(self, batch: FrameBatch, snr_db: float) -> Outcome:
        truth, received = batch.truth, batch.received(self.protocol, snr_db)
        estimate = detect_knowing(truth, self.protocol, received, soft=truth.coding is not None)
        outcome = Outcome.of(estimate, "channels", "converged", "iterations")
        # The link is designed for the true H, and a user's metric compares with the NMSE's truth.
        seen = replace(estimate, ris_to_bs=truth.seen_ris_to_bs(self.protocol))
        return replace(outcome, estimate=seen)


class RandomDesign(Method):
    """Random ports and phases: the paper's baseline for the spectral efficiency."""

    def __init__(
        self, system: System, design: str | None, phase_bits: int | None, ris_states: Any = None
    ) -> None:
        if design is None:
            raise InputError("With design=none there is no rate to compare. Use design=auto.")
        self.system, self.allowed = system, (phase_bits, ris_states)

    def __call__(self, batch: FrameBatch, snr_db: float) -> Outcome:
        return Outcome(link=random_link(batch.draws, self.system, *self.allowed))


class Bound(Method):
    """The Cramér-Rao bound on each frame's NMSE, with R symbols known or all of them."""

    chooses_link = False
    is_bound = True

    def __init__(self, schedule: Schedule, system: System, known_symbols: bool = False) -> None:
        check_crb_size(schedule)
        check_identifiable(schedule, system.symbols, known_symbols=known_symbols)
        self.schedule, self.models = schedule, (DirectLink,) if schedule.direct_link else ()
        self.known = system.symbols if known_symbols else system.references

    def __call__(self, batch: FrameBatch, snr_db: float) -> Outcome:
        if snr_db == math.inf:  # the bound is zero, which cannot be shown in dB
            return Outcome()
        truth = batch.truth
        factors = truth.ris_to_bs, truth.user_to_ris, truth.symbols
        bound = batch.once(
            self, lambda: cascade_crb(self.schedule, *factors, self.known, truth.direct)
        )
        # Where the Fisher matrix is singular, the frame fails and counts as a zero estimate.
        ok = bound.isfinite()
        variance = noise_variance(self.schedule.users, snr_db)
        return Outcome(bound=torch.where(ok, bound * variance, 1), ok=ok)
