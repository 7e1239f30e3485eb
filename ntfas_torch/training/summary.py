"""What a run tells its user at the end."""

import logging

import numpy as np

from ntfas_torch.model.schedule import Schedule
from ntfas_torch.training.outcome import Training

_FIGURES = {"nmse_db": "NMSE", "misfit_db": "Misfit to Y"}
_MISHAPS = {
    "failed_frames": "time(s) the receiver failed on a frame, which was left out of the gradient",
    "skipped_steps": "step(s) had a gradient that was not finite, and it was set to zero",
}

log = logging.getLogger(__name__)


def summarise(training: Training, remark: str = "") -> None:
    """Log the held-out figures before and after, and warn of what went wrong on the way.

    `remark` is added to the heading of the figures.
    """
    first = training.curve[0]
    best = next(row for row in training.curve if row["step"] == training.best_step)
    for figure, title in _FIGURES.items():
        lines = [
            f"  {_label(key)}{first[key]:7.2f} dB  {best[key]:7.2f} dB"
            for key in first
            if key.startswith(figure)
        ]
        if lines:
            heading = f"{title} on the held-out frames, before and after training"
            details = "; ".join(filter(None, [remark, f"best step: {training.best_step}"]))
            columns = f"{'before':>10}  {'after':>10}".rjust(len(lines[0]))
            log.info("\n".join([f"{heading} ({details}):", columns, *lines]))
    if training.calibrated:
        degrees, db = deviations(training.schedule, training.calibrated)
        log.info(
            f"The learned Theta is off the nominal one by {np.nanmean(degrees**2) ** 0.5:.1f} "
            f"degrees and {np.nanmean(db**2) ** 0.5:.2f} dB, as root mean squares."
        )
    for name, what in _MISHAPS.items():
        if count := sum(row.get(name, 0) for row in training.curve):
            log.warning(f"{count} {what}.")
    if best.get("nmse_db", -1) > 0:
        log.warning(
            "The estimates are further from the files' H and G than zero is. Check that those are "
            "the truth, in the scale of Y, or use loss=self_supervised."
        )
    if training.best_step == 0:
        log.info("No step did better on the held-out frames, so the first weights are kept.")


def deviations(nominal: Schedule, calibrated: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The learned Theta over the nominal one (P, Nr) in degrees and dB: NaN where that is zero."""
    on = nominal.phase_values != 0
    ratio = np.where(on, calibrated.phase_values / np.where(on, nominal.phase_values, 1), np.nan)
    return np.angle(ratio, deg=True), 20 * np.log10(np.abs(ratio))


def figure_label(key: str) -> str:
    """What a column of the learning curve was measured under, such as "SNR 10 dB", if it says."""
    if snr_db := key.partition("_at_")[2]:
        return f"SNR {snr_db} dB"
    return key.partition("_with_")[2].replace("_", " ")


def _label(key: str) -> str:
    return figure_label(key) and f"{figure_label(key):>12}: "
