"""Frames in one line, from the options that `ntfas-evaluate` takes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.model.channels import Rayleigh
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import Draws, choose_device, complex_dtype
from ntfas_torch.model.effects import Effect
from ntfas_torch.model.frames import Frames, draw_truth
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.schedule_design import design_schedule
from ntfas_torch.model.system import System
from ntfas_torch.options.effects import build_effects


def simulate(
    schedule: Schedule | System,
    frames: int,
    snr_db: float,
    *,
    symbols: int | None = None,
    references: int | None = None,
    modulation: Any = "16psk",
    channel: Any = None,
    direct_db: float | str | None = None,
    doppler: float = 0.0,
    hardware: Mapping[str, Any] | None = None,
    effects: Sequence[Effect] = (),
    seed: int = 0,
    first_frame: int = 0,
    precision: str = "single",
    device: str | torch.device = "cpu",
) -> Frames:
    """Simulate frames: those that `ntfas-evaluate` draws with the same options."""
    if snr_db != math.inf:
        snr_db = real_number("snr_db", snr_db)
    draws = Draws(
        whole_number("seed", seed, least=0),
        whole_number("first_frame", first_frame, least=0),
        whole_number("frames", frames),
        device=choose_device(device) if device == "auto" else torch.device(device),
        dtype=complex_dtype(precision),
    )
    channel = Rayleigh() if channel is None else channel
    if isinstance(schedule, System):
        covariance = channel.port_covariance(schedule)
        schedule = design_schedule(schedule, covariance, direct_link=direct_db is not None)
    system = schedule.system(symbols, references)
    built = build_effects(direct_db, doppler, hardware or {}, effects)
    truth = draw_truth(draws, system, channel, Constellation(modulation), built)
    return Frames(**vars(truth), received=truth.receive(schedule, snr_db), schedule=schedule)
