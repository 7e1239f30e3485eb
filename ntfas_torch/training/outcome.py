"""What a training run gives: the receiver, the learning curve and each layer's residual."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ntfas_torch.bals.first_stage import FirstStage
from ntfas_torch.metrics.fit_report import check_fit
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.checkpoint import ENTRY, OWN, read_checkpoint, read_trained, save_entry
from ntfas_torch.training.callbacks import BEST, LAST
from ntfas_torch.training.losses import beyond_misfit, misfit
from ntfas_torch.training.module import UnrolledTraining
from ntfas_torch.training.network import seeded

_FITS_BELOW = 3
"""The model fits if the residual beyond the noise is at most this many times the noise."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False)
class Training:
    """The result of `train`. The tables are lists of dicts, ready for `pandas.DataFrame`.

    Attributes:
        receiver: the trained receiver, on the CPU and in evaluation mode.
        best_step: the step with the best validation, whose weights `receiver` has.
        schedule: the one to send frames under.
        calibrated: that schedule with the learned Theta, for any receiver, if one was learned.
        curve: the rows of `metrics.csv`, one for each validation. The first is before training.
        residuals: the rows of `residuals.csv`, one for each `layer` and `snr_db`. `untrained_db`
            and `trained_db` are |Y - A X|² / |Y|² in dB if the receiver stops after that layer.
        forecast: the rows of `forecast.csv`, after the survey of a site. `nmse_db` is the
            normalised mean squared error on the held-out channels, for each number of `slots` and
            `snr_db`. `expected_nmse_db` is the receiver's own prediction of that error.
    """

    receiver: Any
    schedule: Schedule
    calibrated: Schedule | None
    curve: list[dict[str, float]]
    residuals: list[dict[str, Any]]
    best_step: int
    _entry: dict[str, Any] = field(compare=False)
    forecast: list[dict[str, Any]] = field(default_factory=list)

    def save(self, path: Path | str, *, overwrite: bool = False) -> None:
        """Write a checkpoint that can be used in place of the run's `best.ckpt`."""
        save_entry(path, self._entry, overwrite)

    def __repr__(self) -> str:
        steps = f"best_step={self.best_step}, steps={self.curve[-1]['step']}"
        return f"Training({type(self.receiver).__name__}, {steps})"


def conclude(
    module: UnrolledTraining, folder: Path, untrained: dict[tuple[int, float | None], float]
) -> Training:
    """Give `module` the best weights in `folder`, and gather what the run has found."""
    best, stored = read_checkpoint(folder / BEST), read_trained(folder / BEST)
    module.load_state_dict(best["state_dict"])
    residuals = [
        {"layer": key[0], "snr_db": key[1], "untrained_db": untrained[key], "trained_db": value}
        for key, value in layer_residuals(module).items()
    ]
    if stored.calibrated:
        _check_fit(module, stored.calibrated)
    if stored.kind == OWN or stored.parts:  # which the checkpoint alone cannot build
        receiver = module.receiver.cpu()
        for part in module.holders if stored.calibrated or stored.learned_schedule else ():
            part.schedule = stored.calibrated or stored.schedule
    else:
        receiver = stored.receiver()
    curve = read_checkpoint(folder / LAST)["history"]
    found = stored.schedule, stored.calibrated, curve, residuals, best["global_step"]
    return Training(receiver.eval(), *found, best[ENTRY])


@torch.no_grad()
def layer_residuals(module: UnrolledTraining) -> dict[tuple[int, float | None], float]:
    """By layer and SNR, the mean misfit in dB on one validation batch, if the layers end there."""
    scenario = module.plan.scenario
    module.to(scenario.device).eval()
    stages = [part for part in module.modules() if isinstance(part, FirstStage) and part.layers]
    depths = [stage.layers or 0 for stage in stages]
    schedule, residuals = module.believed(), {}
    try:
        for snr_db, examples in module.validation_examples(0):
            for layer in range(1, max(depths, default=0) + 1):
                for stage, depth in zip(stages, depths, strict=True):
                    stage.layers = min(layer, depth)
                with seeded(module.device, scenario.seed):
                    estimate = module.estimate(examples)
                if not beyond_misfit(estimate, schedule):
                    mean = misfit(estimate, examples.received, schedule).mean()
                    residuals[layer, snr_db] = float(10 * mean.log10())
    finally:
        for stage, depth in zip(stages, depths, strict=True):
            stage.layers = depth
        module.cpu().train()
    return residuals


@torch.no_grad()
def _check_fit(module: UnrolledTraining, schedule: Schedule) -> None:
    """Warn if the model does not fit. The calibration then absorbs other errors, and is wrong."""
    module.to(module.plan.scenario.device).eval()
    *_, (_, examples) = module.validation_examples(0)
    fit = check_fit(module.estimate(examples), examples.received, schedule)
    if (excess := float(fit.misfit.median())) > _FITS_BELOW:
        log.warning(
            f"Even with the calibration, the model misses the held-out frames by {excess:.3g} "
            "times what noise would explain, so the learned Theta may be wrong. Raise steps, give "
            "direct_link=true if there is one, or look for moving users or a frequency offset."
        )
