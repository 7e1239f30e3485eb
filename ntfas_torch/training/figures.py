"""The learning curve, each layer's residual and learned values, and a calibration."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from torch import nn

from ntfas_torch.bals.learned import Learned
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.results.plotting.canvas import figure
from ntfas_torch.training.outcome import Training
from ntfas_torch.training.summary import deviations, figure_label

FIGURES = ("learning_curve", "learned_values", "residuals", "calibration")
_CHANGES = {"nmse_db": "NMSE", "misfit_db": "misfit"}
_PANELS = {
    "Weight": {
        "channel_relaxation": r"relaxation of $\Phi$",
        "symbol_relaxation": "relaxation of $X$",
        "momentum": "momentum",
    },
    "Ridge (noise variances)": {"channel_ridge": r"for $\Phi$", "symbol_ridge": "for $X$"},
    "Value": {"round_relaxation": r"relaxation of $\Phi$", "temperature": "log temperature"},
}


def draw_training(
    folder: Path,
    history: list[dict[str, float]],
    receiver: nn.Module,
    training: Training | None = None,
) -> None:
    """Write those of `FIGURES` that the run has something to show in."""
    _draw_curve(folder / "learning_curve", history)
    _draw_values(folder / "learned_values", receiver)
    if training and training.residuals:
        _draw_residuals(folder / "residuals", training.residuals)
    if training and training.calibrated:
        _draw_calibration(folder / "calibration", training.schedule, training.calibrated)


def _draw_curve(stem: Path, history: list[dict[str, float]]) -> None:
    steps, first = [row["step"] for row in history], history[0]
    shown = [name for name in _CHANGES if any(key.startswith(name) for key in first)]
    with figure(stem, panels=1 + len(shown)) as (losses, *others):
        losses.plot(steps[1:], [row["train_loss"] for row in history[1:]], label="training")
        losses.plot(steps, [row["validation_loss"] for row in history], label="validation")
        losses.set(xlabel="Step", ylabel="Loss")
        losses.legend()
        for axes, name in zip(others, shown, strict=True):
            for key in (key for key in first if key.startswith(name)):
                change = [row[key] - first[key] for row in history]
                axes.plot(steps, change, label=figure_label(key) or _frames_at(None))
            axes.set(xlabel="Step", ylabel=f"Validation {_CHANGES[name]} over untrained (dB)")
            beside: Any = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
            axes.legend(**(beside if len(axes.lines) > 4 else {}))


def _draw_residuals(stem: Path, rows: list[dict[str, Any]]) -> None:
    with figure(stem) as (axes,):
        for snr_db in dict.fromkeys(row["snr_db"] for row in rows):
            layers, before, after = (
                [row[key] for row in rows if row["snr_db"] == snr_db]
                for key in ("layer", "untrained_db", "trained_db")
            )
            (line,) = axes.plot(layers, after, marker="o", label=_frames_at(snr_db))
            axes.plot(layers, before, linestyle=":", color=line.get_color())
        axes.set(xlabel="Layer", ylabel="Misfit to $Y$ (dB), dotted before training")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()


def _draw_calibration(stem: Path, nominal: Schedule, calibrated: Schedule) -> None:
    ends = np.stack([nominal.phase_values.ravel(), calibrated.phase_values.ravel()])
    titles = "Phase over nominal (degrees)", "Level over nominal (dB)"
    with figure(stem, panels=3) as (plane, *maps):
        plane.plot(ends.real, ends.imag, color="#bbbbbb", linewidth=0.5)
        plane.plot(ends[1].real, ends[1].imag, ".", label="learned")
        plane.plot(ends[0].real, ends[0].imag, "x", label="nominal")
        plane.set(xlabel=r"Re $\Theta$", ylabel=r"Im $\Theta$", aspect="equal")
        plane.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
        for axes, title, values in zip(maps, titles, deviations(nominal, calibrated), strict=True):
            most = max(np.nanmax(np.abs(values)), 1e-3)
            image = axes.imshow(values, cmap="RdBu_r", vmin=-most, vmax=most, aspect="auto")
            axes.figure.colorbar(image, ax=axes, label=title)
            axes.set(xlabel="Element, from 0", ylabel="Slot, from 0")
            axes.grid(False)
            axes.locator_params(integer=True)


def _frames_at(snr_db: object) -> str:
    return "held-out frames" if snr_db is None else f"SNR {str(snr_db).removesuffix('.0')} dB"


def _draw_values(stem: Path, receiver: nn.Module) -> None:
    values = {
        name: value.tolist()
        for module in receiver.modules()
        if isinstance(module, Learned)
        for name, value in module().items()
    }
    panels = {title: names for title, names in _PANELS.items() if names.keys() & values.keys()}
    if not panels:
        return
    with figure(stem, panels=len(panels)) as all_axes:
        for axes, (title, labels) in zip(all_axes, panels.items(), strict=True):
            for name in (name for name in labels if name in values):
                first = 2 if name in ("channel_relaxation", "momentum") else 1
                layers = range(first, first + len(values[name]))
                axes.plot(layers, values[name], marker="o", label=labels[name])
            axes.set(xlabel="Round" if "temperature" in labels else "Layer", ylabel=title)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend()
