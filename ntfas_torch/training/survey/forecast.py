"""What a survey tells its user: the NMSE to expect for each number of slots, and a map of beams."""

import logging
import math
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from matplotlib.ticker import NullLocator, ScalarFormatter

from ntfas_torch.bals.first_stage import fastest_start
from ntfas_torch.errors import AccuracyWarning, IdentifiabilityError
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.model.channels import RecordedChannel
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.options.simulate import simulate
from ntfas_torch.receivers.site import SiteReceiver
from ntfas_torch.results.plotting.canvas import figure
from ntfas_torch.solvers.site.survey import Users
from ntfas_torch.training.survey.examples import fewer_for, short_schedules
from ntfas_torch.training.survey.long_frames import Surveyed

_FRAMES, _FRAMES_AT_ONCE = 32, 8
_MAP_RANGE_DB = 30
_MOST_GAP_DB = 3

log = logging.getLogger(__name__)


@torch.no_grad()
def forecast(
    receiver: SiteReceiver, users: Users, scenario: Scenario, snrs: list[float]
) -> list[dict[str, Any]]:
    """The NMSE by slots and SNR, of short frames that are sent over the held-out users' channels.

    The survey's estimates stand in for the true channels, and the prior of `receiver` must not
    have seen these users. `expected_nmse_db` is what the receiver predicts for the same frames.
    """
    system = scenario.system
    channels = (users.channels * users.powers.sqrt()[:, None]).unflatten(0, (-1, system.users)).mT
    # A noisy estimate would pass for a user of many paths, so the cleaner half is taken.
    noise = (users.errors * users.powers).view(-1, system.users).mean(1)
    channels = channels[noise.argsort(stable=True)[: min(-(-len(noise) // 2), _FRAMES)]]
    ris_to_bs = receiver.site_stage.site.ris_to_bs.expand(len(channels), -1, -1)
    given: dict[str, Any] = {
        "channel": RecordedChannel(ris_to_bs, channels),
        "seed": scenario.seed + 1,
    }
    given |= {"modulation": scenario.constellation, "device": scenario.device}
    init = fastest_start(system)
    rows = []
    for schedule in short_schedules(scenario):
        try:
            short = SiteReceiver(schedule, receiver, init=init)
        except IdentifiabilityError:  # too few slots to tell this many users apart
            continue
        slots = schedule.frame_shape[1]
        errors: dict[float, list[torch.Tensor]] = {snr_db: [] for snr_db in snrs}
        for first in range(0, fewer_for(slots, _FRAMES), _FRAMES_AT_ONCE):
            frames = simulate(schedule, _FRAMES_AT_ONCE, math.inf, first_frame=first, **given)
            for snr_db, found in errors.items():
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    estimate = short(frames.add_noise(frames.received, snr_db), frames.reference)
                assert estimate.expected_nmse is not None
                measured = nmse(estimate.cascade, frames.cascade)
                found.append(torch.stack([measured, estimate.expected_nmse.to(measured)], 1))
        sizes = {"slots": slots, "channel_uses": system.blocks * slots * system.symbols}
        for snr_db, found in errors.items():
            level, expected = (10 * torch.cat(found).mean(0).log10()).tolist()
            rows.append({**sizes, "snr_db": snr_db, "nmse_db": level, "expected_nmse_db": expected})
    return rows


def tell_forecast(rows: list[dict[str, Any]]) -> None:
    """Log the table, with a line for each number of slots."""
    snrs = dict.fromkeys(row["snr_db"] for row in rows)
    lines = ["  slots  channel uses" + "".join(f"{f'at {snr:g} dB':>12}" for snr in snrs)]
    for slots, uses in dict.fromkeys((row["slots"], row["channel_uses"]) for row in rows):
        levels = (f"{row['nmse_db']:12.1f}" for row in rows if row["slots"] == slots)
        lines.append(f"{slots:7}{uses:14,}{''.join(levels)}")
    heading = "Forecast of the NMSE in dB, from short frames simulated on the held-out channels:"
    log.info("\n".join([heading, *lines]))


def warn_if_miscalibrated(rows: list[dict[str, Any]], floor: float, steps: int) -> None:
    """Warn if, for some number of slots, the expected NMSE is far from the measured NMSE.

    The gap is averaged over the SNRs, because one point of few frames is itself uncertain.
    `floor` is the NMSE that the error of H adds. The expected NMSE includes it, but the forecast's
    frames are simulated with the stored H, so it is added to their NMSE here.
    """
    gaps = defaultdict(list)
    for row in rows:
        measured = 10 * math.log10(10 ** (row["nmse_db"] / 10) + floor)
        gaps[row["slots"]].append(abs(row["expected_nmse_db"] - measured))
    gap, slots = max(((fmean(each), slots) for slots, each in gaps.items()), default=(0, 0))
    if gap > _MOST_GAP_DB:
        log.warning(
            "Do not rely on the expected NMSE that this receiver reports. On the held-out frames "
            f"with {slots} slots, it differs from the measured NMSE by {gap:.1f} dB on average. "
            f"The forecast above is not affected. Survey again with more than {steps} steps, or "
            "with more frames."
        )


def draw_forecast(stem: Path, rows: list[dict[str, Any]]) -> None:
    with figure(stem) as (axes,):
        for snr_db in dict.fromkeys(row["snr_db"] for row in rows):
            points = [(row["slots"], row["nmse_db"]) for row in rows if row["snr_db"] == snr_db]
            axes.plot(*zip(*points, strict=True), marker="o", label=f"SNR {snr_db:g} dB")
        axes.set(xlabel="Slots, $P$", ylabel="Forecast of the NMSE (dB)", xscale="log")
        axes.set_xticks(sorted({row["slots"] for row in rows}))
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_locator=NullLocator())
        axes.legend()


def draw_beam_powers(stem: Path, surveyed: Surveyed) -> None:
    """The users' mean power in each beam. The centre is the mirror image of H's strongest path."""
    users, (down, across) = surveyed.users, surveyed.beams.shape
    powers = (users.weights @ surveyed.beams.shares(users.channels)).view(down, across).numpy()
    levels = 10 * np.log10(np.fft.fftshift(powers) / powers.max() + 1e-12)
    left, right, bottom, top = [
        (edge - 0.5) / size for size in (across, down) for edge in (-(size // 2), -(-size // 2))
    ]
    with figure(stem) as (axes,):
        image = axes.imshow(
            levels, origin="lower", extent=(left, right, bottom, top), vmin=-_MAP_RANGE_DB, vmax=0
        )
        axes.figure.colorbar(image, ax=axes, label="Mean power of the beam (dB)")
        axes.set(
            xlabel="Cycles per element, along a row", ylabel="Cycles per element, along a column"
        )
        axes.grid(False)
