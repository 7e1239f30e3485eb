"""Frames in one line, from the options that `ntfas-evaluate` takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ntfas_torch import schema
from ntfas_torch.autocast import without_autocast
from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex
from ntfas_torch.model.channels import Channel, Rayleigh
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import Draws, choose_device, complex_dtype
from ntfas_torch.model.effects import Effect
from ntfas_torch.model.frames import Frames, draw_truth
from ntfas_torch.model.payload import Payload
from ntfas_torch.model.protocol import Protocol, check_protocol
from ntfas_torch.model.ris_states import check_on_states
from ntfas_torch.model.schedule import Schedule, is_ntfas
from ntfas_torch.model.schedule_design import design_schedule
from ntfas_torch.model.site import at_site
from ntfas_torch.model.system import System
from ntfas_torch.options.channel_models import (
    build_channel,
    check_own_channel,
    typical_links,
    warn_if_covariance_misfits,
)
from ntfas_torch.options.codes import build_coding
from ntfas_torch.options.effects import build_effects
from ntfas_torch.options.ris_states import read_states


@without_autocast()
def simulate(
    schedule: Schedule | System,
    frames: int,
    snr_db: float,
    *,
    protocol: Protocol | None = None,
    symbols: int | None = None,
    references: int | None = None,
    modulation: Any = "16psk",
    channel: Any = None,
    direct_db: float | str | None = None,
    doppler: float = 0.0,
    hardware: Mapping[str, Any] | None = None,
    effects: Sequence[Effect] = (),
    code: Any = "none",
    code_rate: float | str = 0.5,
    bits: Any = None,
    pilots: Any = None,
    seed: int = 0,
    site_seed: int | None = None,
    first_frame: int = 0,
    precision: str = "single",
    device: str | torch.device = "cpu",
) -> Frames:
    """Simulate frames. They are the same ones that `ntfas-evaluate` draws with these options.

    Args:
        schedule: a `Schedule`, or a `System` to design one for. `frames.schedule` holds it.
        frames: the number of frames.
        snr_db: the signal-to-noise ratio of one received sample, in dB. `math.inf` gives noise-free
            frames.
        protocol: another way to send the same H, G, X and noise: a `SlotSchedule`, or your own
            `Protocol`. `frames.protocol` holds it.
        symbols: T, in place of the system's.
        references: R, in place of the system's.
        modulation: a name, or points of unit mean energy in label order.
        channel: a `Channel`, a name such as "jakes", or a dict as for `evaluate`. Rayleigh if None.
        direct_db: adds a direct link, with this power relative to the reflected one. With a
            `System`, the designed schedule then allows for it.
        doppler: the users' Doppler shift f_D times the frame's length.
        hardware: the `hardware` options, such as {"cfo": 0.5} for carrier frequency offsets.
        effects: your own effects, each an `Effect`.
        code: "ldpc" for the low-density parity-check code of 5G, or a `Code` of your own.
            `frames.bits` then holds the information bits.
        code_rate: the rate of that code.
        bits: your own (frames, K, B) in place of random ones. With a code, B is
            `frames.bits.shape[-1]`. Without one, it is T - R times the bits of a symbol.
        pilots: (K, R), the reference symbols of every frame in place of random ones.
        seed: the random numbers of a frame depend only on this seed and on the frame's index.
        site_seed: draws one H from this seed, which all frames share.
        first_frame: the index of the first frame.
        precision: "single" or "double".
        device: where the frames are drawn.

    Example:
        >>> frames = simulate(System(users=8), frames=100, snr_db=10, channel="rician")
        >>> estimate = BALSReceiver(frames.schedule)(frames.received, frames.reference)
    """
    if snr_db != math.inf:
        snr_db = real_number("snr_db", snr_db)
    draws = Draws(
        whole_number("seed", seed, least=0),
        whole_number("first_frame", first_frame, least=0),
        whole_number("frames", frames),
        device=choose_device(device) if device == "auto" else torch.device(device),
        dtype=complex_dtype(precision),
    )
    direct_db, site_seed = (
        schema.check("direct_db", direct_db),
        schema.check("site_seed", site_seed),
    )
    built = build_effects(direct_db, doppler, hardware or {}, effects)
    states = read_states(schema.check("hardware.ris_states", (hardware or {}).get("ris_states")))
    if not isinstance(channel, Channel):
        channel = Rayleigh() if channel is None else _named_channel(channel)
    channel = at_site(channel, site_seed)
    if isinstance(schedule, System):
        # As on the command line, a file sets the sizes that were left at their defaults.
        fixed = channel.sizes().items()
        sizes = replace(
            schedule, **{k: n for k, n in fixed if getattr(schedule, k) == getattr(System, k)}
        )
        covariance = channel.port_covariance(sizes)
        schedule = design_schedule(
            sizes, covariance, direct_link=direct_db is not None, ris_states=states
        )
    elif not isinstance(schedule, Schedule):
        raise InputError(
            f"simulate needs a System or a Schedule, not a {type(schedule).__name__}. To send "
            "frames in another way, call simulate(System(...), frames, snr_db, protocol=...)."
        )
    system = schedule.system(symbols, references)
    sent = schedule if protocol is None else protocol
    if protocol is None:
        check_on_states(schedule.phase_values, states)
    else:
        check_protocol(protocol, system, draws.device, states)
    if draws.device.type != "meta":
        check_own_channel(channel, system, draws.device)
        if schedule.port_covariance is not None:
            warn_if_covariance_misfits(schedule, typical_links(channel, system, draws.device)[0])
    constellation = Constellation(modulation)
    if pilots is not None:
        pilots = as_complex(pilots).numpy(force=True)
        if pilots.shape != (shape := (system.users, system.references)):
            raise InputError(
                f"pilots has shape {pilots.shape}, and must be (K, R) = {shape}. Set references."
            )
    payload = Payload(
        system, build_coding(schema.check("code", code), code_rate, system, constellation), pilots
    )
    truth = payload.fill(draw_truth(draws, system, channel, constellation, built), draws, bits)
    received = truth.receive(sent, snr_db)
    if is_ntfas(protocol):
        schedule, protocol = protocol.refreshed(), None
    if system != schedule.system():
        schedule = schedule.replace(symbols=system.symbols, references=system.references)
    return Frames(**vars(truth), received=received, schedule=schedule, protocol=protocol)


def _named_channel(channel: Any) -> Channel:
    from ntfas_torch.options.compose import channel_entry  # OmegaConf, which few callers need

    return build_channel(channel_entry(channel))
