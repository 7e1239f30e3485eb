"""Simulated frames: the true channels and symbols, how they give Y, and how effects change that."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from ntfas_torch.coding.link import CodedLink
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import khatri_rao
from ntfas_torch.model.channels import Channel, checked_draw
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.protocol import Protocol, Timeline, checked_mixing, has_timeline, refusal
from ntfas_torch.model.schedule import Schedule, is_ntfas
from ntfas_torch.model.system import System
from ntfas_torch.tensor_record import TensorRecord

SNR_DEFINITION = (
    "mean signal power of one received sample, summed over the K users, over the noise power: "
    "with E|Phi|^2 = 1 and unit codes and symbols, the noise variance is K / 10^(snr_db/10)"
)
MOST_CYCLES = 100
"""The largest frequency offset and Doppler shift, in cycles per frame."""


def noise_variance(users: int, snr_db: Any) -> Any:
    """K / rho, for a float or a tensor of SNRs in dB."""
    return users * 10 ** (-snr_db / 10)


class Effect:
    """The base class of effects: what real links have and the paper's model does not.

    A subclass overrides any of the methods. It takes all its random numbers from `draws`, under
    stream names of its own. An effect that changes the surface or Y is included in the spectral
    efficiency only if it also implements `change_link_surface` or `link_distortion`. Otherwise the
    results carry a note that the rate leaves it out.

    Example:
        >>> class Clipping(Effect):
        ...     def change_received(self, received, draws):
        ...         return received / received.abs().clamp_min(3) * 3
        >>> frames = simulate(System(), frames=100, snr_db=10, effects=[Clipping()])
    """

    option: ClassVar[str | None] = None
    """The option that switches a built-in effect on."""

    def change_truth(
        self, truth: "Truth", draws: Draws, system: System, channel: Channel
    ) -> "Truth":
        """`truth` with other channels, made with `dataclasses.replace`, for all protocols."""
        return truth

    def change_surface(self, phases: Tensor, draws: Draws, timeline: Timeline) -> Tensor:
        """The coefficients (F or 1, I*P, Nr) that the surface takes in place of `phases`."""
        return phases

    def change_received(self, received: Tensor, draws: Draws) -> Tensor:
        """What the receiver gets in place of the noisy Y (F, I, P, M, T)."""
        return received

    def change_link_surface(self, phases: Tensor, draws: Draws) -> Tensor:
        """The coefficients (F, Nr) that the surface takes in place of a link's `phases`."""
        return phases

    def link_distortion(self) -> float:
        """The noise power that the effect adds to an RF chain, over that chain's input power.

        This is the additive noise (Bussgang) model of `change_received`, divided by its gain.
        """
        return 0.0

    def element_gains(self, draws: Draws, timeline: Timeline) -> Tensor | None:
        """The gains (Nr,) in `change_surface` that a receiver cannot tell from the columns of H."""
        return None

    @property
    def enters_rate(self) -> bool:
        """Whether the spectral efficiency can include every change that this effect makes."""

        def owner(method: str) -> type:
            return next(kind for kind in type(self).__mro__ if method in vars(kind))

        # If a subclass overrides the first method of a pair, its parent's second no longer applies.
        pairs = ("change_surface", "change_link_surface"), ("change_received", "link_distortion")
        return all(issubclass(owner(of_link), owner(of_frame)) for of_frame, of_link in pairs)


def effect_name(effect: Effect) -> str:
    """The option of a built-in effect, or the name of a user's class."""
    return effect.option or type(effect).__name__


@dataclass(eq=False, repr=False)
class Truth(TensorRecord):
    """Everything that is random in F frames. The same truth serves every protocol and every SNR.

    The channels are those at the start of the last slot, since link design has to work with them.
    G and D include the phase rotation that the frequency offset has caused until then.

    Attributes:
        ris_to_bs: H (F, N, Nr).
        user_to_ris: G (F, Nr, K).
        symbols: X (F, K, T).
        labels: (F, K, T), the index of each symbol in `constellation.points`.
        noise: (F, I*P*M, T), of unit variance.
        references: R.
        direct: D (F, N, K), if there is a direct link.
        cfo: (F, K), the frequency offsets in cycles per frame, if there are any.
        user_to_ris_by_slot: (F, I*P, Nr, K), if the users move. Its last slot is G.
        bits: (F, K, B), the information bits, if they were coded or given.
        coding: the channel code and the layout of its words, if the bits were coded.
        frame_shape: the system's (I, P, M), for a protocol that does not state its own.
    """

    ris_to_bs: Tensor
    user_to_ris: Tensor
    symbols: Tensor
    labels: Tensor
    noise: Tensor
    references: int
    constellation: Constellation
    _: KW_ONLY
    direct: Tensor | None = None
    cfo: Tensor | None = None
    user_to_ris_by_slot: Tensor | None = None
    bits: Tensor | None = None
    coding: CodedLink | None = None
    effects: tuple[Effect, ...] = ()
    draws: Draws | None = None
    frame_shape: tuple[int, int, int] | None = None

    @property
    def reference(self) -> Tensor:
        """The known symbols (F, K, R)."""
        return self.symbols[..., : self.references]

    @property
    def cascade(self) -> Tensor:
        """The Khatri-Rao product G^T ⋄ H (F, K*N, Nr)."""
        return khatri_rao(self.user_to_ris.mT, self.ris_to_bs)

    def seen_ris_to_bs(self, protocol: Protocol | None) -> Tensor:
        """H (F, N, Nr) as a receiver can learn it under `protocol`. Estimates are scored on it."""
        return self.with_element_gains(self.ris_to_bs, protocol)

    def seen_cascade(self, protocol: Protocol | None) -> Tensor:
        """The cascade (F, K*N, Nr) of `seen_ris_to_bs`."""
        return khatri_rao(self.user_to_ris.mT, self.seen_ris_to_bs(protocol))

    def with_element_gains(self, ris_to_bs: Tensor, protocol: Protocol | None) -> Tensor:
        """H (F, N, Nr) times the gains of a faulty surface that cannot be told from the channel."""
        for effect in self.effects:
            if protocol is not None and type(effect).element_gains is not Effect.element_gains:
                gains = effect.element_gains(self._draws, protocol.timeline(ris_to_bs))
                ris_to_bs = ris_to_bs if gains is None else ris_to_bs * gains
        return ris_to_bs

    def link_surface(self, phases: Tensor) -> Tensor:
        """The coefficients (F, Nr) that the surface takes when a link asks for `phases`."""
        phases = phases.to(self.ris_to_bs).expand(len(self.ris_to_bs), -1)
        for effect in self.effects:
            changed = effect.change_link_surface(phases, self._draws)
            phases = _checked(effect, changed, phases, "the link's coefficients")
        return phases

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        moved = super().to(device, non_blocking=non_blocking)
        moved.draws = self.draws and replace(self.draws, device=moved.noise.device)
        return moved

    def receive(self, protocol: Protocol, snr_db: float | Tensor) -> Tensor:
        """Y (F, I, P, M, T) under `protocol`."""
        return self.add_noise(self.signal(protocol), snr_db)

    def signal(self, protocol: Protocol) -> Tensor:
        """The noise-free Y (F, I, P, M, T), which is the same at every SNR."""
        sent = self.symbols if self.cfo is None else self.symbols * self.ramp(protocol)
        return (self.mixing(protocol) @ sent).unflatten(-2, self._shape_under(protocol))

    def add_noise(self, signal: Tensor, snr_db: float | Tensor) -> Tensor:
        """Y (F, I, P, M, T) at one signal-to-noise ratio (SNR), or at one for each frame (F,)."""
        deviation = noise_variance(self.symbols.shape[-2], snr_db) ** 0.5
        noise = self.noise.view(signal.shape)
        if isinstance(deviation, Tensor):
            received = signal + deviation[:, None, None, None, None] * noise
        else:  # on real pairs, this is one fused multiply-add
            pairs = torch.add(
                torch.view_as_real(signal), torch.view_as_real(noise), alpha=deviation
            )
            received = torch.view_as_complex(pairs)
        for effect in self.effects:
            received = _checked(effect, effect.change_received(received, self._draws), signal, "Y")
        return received

    def mixing(self, protocol: Protocol) -> Tensor:
        """The true A (F, I*P*M, K) at the start of each slot, so that Y = A (X ∘ ramp) + noise."""
        h, g = self.ris_to_bs, self.user_to_ris_by_slot
        if not self.effects and all(each is None for each in (g, self.direct, self.cfo)):
            return checked_mixing(protocol, h, self.user_to_ris, self._shape_under(protocol))
        if not has_timeline(protocol):
            return self._mixing_without_timeline(protocol)
        timeline = protocol.timeline(h)
        reflected = h[:, timeline.ports] * self.surface(protocol).unsqueeze(2)
        rows = reflected @ (self.user_to_ris.unsqueeze(1) if g is None else g)
        if self.direct is not None:
            rows = rows + self.direct[:, timeline.ports]
        codes = timeline.codes
        if self.cfo is not None:
            codes = codes * _rotation_by_slot(self.cfo, len(codes))
        return (rows * codes.unsqueeze(-2)).flatten(1, 2)

    def surface(self, protocol: Protocol) -> Tensor:
        """The true Theta (F or 1, I*P, Nr) of each slot."""
        timeline = protocol.timeline(self.ris_to_bs)
        phases = timeline.patterns[timeline.pattern_of_slot].unsqueeze(0)
        each = phases.expand(len(self.ris_to_bs), -1, -1)
        for effect in self.effects:
            changed = effect.change_surface(phases, self._draws, timeline)
            shared = isinstance(changed, Tensor) and changed.shape[:1] == (1,)
            phases = _checked(effect, changed, each[:1] if shared else each, "Theta")
        return phases

    def ramp(self, protocol: Protocol) -> Tensor:
        """The rotation (F, K, T) by the frequency offset within a slot. It starts at 1."""
        if self.cfo is None:
            return torch.ones_like(self.symbols)
        length, slots = self.symbols.shape[-1], math.prod(self._shape_under(protocol)[:2])
        times = torch.arange(length, device=self.cfo.device).to(self.cfo) / (slots * length)
        return _phasor(self.cfo.unsqueeze(-1) * times)

    def _mixing_without_timeline(self, protocol: Protocol) -> Tensor:
        """The true A under the effects that need to know nothing but the protocol's own A."""
        for effect in self.effects:
            if type(effect).change_surface is not Effect.change_surface:
                raise refusal(protocol, effect_name(effect), "which coefficients the surface takes")
        if self.direct is not None:
            raise refusal(protocol, "direct_db", "the ports and codes that a direct link meets")
        shape = self._shape_under(protocol)
        slots = shape[0] * shape[1]

        def by_slot(user_to_ris: Tensor) -> Tensor:
            mixing = checked_mixing(protocol, self.ris_to_bs, user_to_ris, shape)
            return mixing.unflatten(1, (slots, -1))

        if self.user_to_ris_by_slot is None:
            rows = by_slot(self.user_to_ris)
        else:  # each slot takes its rows from the A of its own G
            each = enumerate(self.user_to_ris_by_slot.unbind(1))
            rows = torch.stack([by_slot(g)[:, slot].clone() for slot, g in each], 1)
        if self.cfo is not None:
            rows = rows * _rotation_by_slot(self.cfo, slots).unsqueeze(-2)
        return rows.flatten(1, 2)

    def _shape_under(self, protocol: Protocol) -> tuple[int, int, int]:
        shape = protocol.frame_shape or self.frame_shape
        if shape is None:
            raise InputError(f"{type(protocol).__name__} needs frame_shape, which is (I, P, M).")
        return shape

    @property
    def _draws(self) -> Draws:
        if self.draws is None:
            raise InputError("A Truth with effects needs draws, their source of random numbers.")
        return self.draws


@dataclass(eq=False, repr=False)
class Frames(Truth):
    """F simulated frames: what the base station receives, and the truth behind it.

    `simulate` returns them. Give a receiver only `received` and `reference`.

    Attributes:
        received: Y (F, I, P, M, T).
        ris_to_bs: the true H (F, N, Nr).
        user_to_ris: the true G (F, Nr, K).
        symbols: the true X (F, K, T).
        direct: the true D (F, N, K), if there is a direct link.
        cfo: (F, K), the carrier frequency offsets in cycles per frame, if there are any.
        bits: (F, K, information bits), if they were coded or given.
        schedule: the system's schedule under the paper's protocol.
        protocol: what Y was sent under, if that is not `schedule`.
    """

    received: Tensor
    _: KW_ONLY
    schedule: Schedule | None = None
    protocol: Protocol | None = None

    _shown = ("received", "reference")

    @property
    def cascade(self) -> Tensor:
        """The Khatri-Rao product G^T ⋄ H (F, K*N, Nr). H includes a faulty surface's gains."""
        return self.seen_cascade(self.schedule if self.protocol is None else self.protocol)


def sent_under(frames: Frames, user: str) -> Protocol:
    """The protocol of frames from `simulate`. `user` names what needs it, for the error."""
    if not isinstance(frames, Frames) or (frames.protocol is None and frames.schedule is None):
        raise InputError(
            f"{user} needs the truth and the schedule, and was given a {type(frames).__name__}. "
            "Pass it the whole object that simulate returns."
        )
    return cast(Protocol, frames.schedule if frames.protocol is None else frames.protocol)


def ntfas_schedule(frames: Frames, user: str) -> Schedule:
    """`sent_under`, for a `user` that holds only for the paper's protocol."""
    protocol = sent_under(frames, user)
    if not is_ntfas(protocol):
        raise InputError(
            f"{user} holds only for the NTFAS protocol, and these frames were sent under "
            f"{type(protocol).__name__}. Simulate them without protocol= to get that reference."
        )
    return protocol


def draw_truth(
    draws: Draws,
    system: System,
    channel: Channel,
    constellation: Constellation,
    effects: Sequence[Effect] = (),
) -> Truth:
    """Draw channels, symbols, noise and effects."""
    ris_to_bs, user_to_ris = checked_draw(channel, draws, system)
    labels = draw_labels(draws, system, constellation)
    truth = Truth(
        ris_to_bs,
        user_to_ris,
        constellation.modulate(labels, draws.dtype),
        labels,
        draws.normal("noise", system.rows, system.symbols),
        system.references,
        constellation,
        effects=tuple(effects),
        draws=draws,
        frame_shape=(system.blocks, system.slots, system.rf_chains),
    )
    for effect in effects:
        truth = _checked_truth(effect, effect.change_truth(truth, draws, system, channel), system)
    return _with_final_rotation(truth, system.blocks * system.slots)


def draw_labels(draws: Draws, system: System, constellation: Constellation) -> Tensor:
    """(F, K, T), uniform. The R references are points of the highest energy."""
    labels = draws.integers("symbols", len(constellation.points), system.users, system.symbols)
    strong = torch.as_tensor(constellation.reference_labels, device=draws.device)
    labels[..., : system.references] = strong[labels[..., : system.references] % len(strong)]
    return labels


def _with_final_rotation(truth: Truth, slots: int) -> Truth:
    """The channels as the frequency offset has rotated them by the start of the last slot."""
    if truth.cfo is None:
        return truth
    rotation = _phasor(truth.cfo * (1 / 2 - 1 / slots)).unsqueeze(1)
    direct, by_slot = truth.direct, truth.user_to_ris_by_slot
    return replace(
        truth,
        user_to_ris=truth.user_to_ris * rotation,
        direct=None if direct is None else direct * rotation,
        user_to_ris_by_slot=None if by_slot is None else by_slot * rotation.unsqueeze(1),
    )


def _rotation_by_slot(cfo: Tensor, slots: int) -> Tensor:
    """The offset's rotation (F, I*P, K) at the start of each slot, which is 1 in the last."""
    before_last = torch.arange(1 - slots, 1, device=cfo.device).to(cfo) / slots
    return _phasor(before_last[:, None] * cfo.unsqueeze(1))


def _phasor(cycles: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * cycles)


def _checked(effect: Effect, changed: Any, like: Tensor, letter: str) -> Tensor:
    if not isinstance(changed, Tensor) or changed.shape != like.shape:
        found = tuple(changed.shape) if isinstance(changed, Tensor) else type(changed).__name__
        raise InputError(
            f"{type(effect).__name__} must return {letter} as a tensor of shape "
            f"{tuple(like.shape)}, and gave {found}."
        )
    return changed.to(like)


def _checked_truth(effect: Effect, truth: Any, system: System) -> Truth:
    if not isinstance(truth, Truth):
        raise InputError(
            f"{type(effect).__name__}.change_truth must return the truth, changed with "
            f"dataclasses.replace, and gave {type(truth).__name__}."
        )
    users, ports, elements = system.users, system.ports, system.ris_elements
    shapes = {
        "ris_to_bs": (ports, elements),
        "user_to_ris": (elements, users),
        "direct": (ports, users),
        "cfo": (users,),
        "user_to_ris_by_slot": (system.blocks * system.slots, elements, users),
    }
    checked: dict[str, Any] = {}
    for name, shape in shapes.items():
        if (values := getattr(truth, name)) is not None:
            one = truth.symbols.new_empty(())
            like = (one.real if name == "cfo" else one).expand(len(truth.symbols), *shape)
            checked[name] = _checked(effect, values, like, name)
    return replace(truth, **checked)
