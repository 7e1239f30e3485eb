"""The learning curve, and the learned values of each layer."""

from pathlib import Path

from matplotlib.ticker import MaxNLocator

from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.results.canvas import figure
from ntfas_torch.solvers.learned import Learned

FIGURES = ("learning_curve", "learned_values")
_PANELS = {
    "Weight": {
        "channel_relaxation": r"relaxation of $\Phi$",
        "symbol_relaxation": "relaxation of $X$",
        "momentum": "momentum",
    },
    "Ridge (noise variances)": {"channel_ridge": r"for $\Phi$", "symbol_ridge": "for $X$"},
    "Value": {"round_relaxation": r"relaxation of $\Phi$", "temperature": "log temperature"},
}


def draw_training(folder: Path, history: list[dict[str, float]], receiver: BALSReceiver) -> None:
    """Write both figures into `folder`."""
    steps = [row["step"] for row in history]
    with figure(folder / "learning_curve", panels=2) as (losses, errors):
        losses.plot(steps[1:], [row["train_loss"] for row in history[1:]], label="training")
        losses.plot(steps, [row["validation_loss"] for row in history], label="validation")
        losses.set(xlabel="Step", ylabel="Loss")
        for key in (key for key in history[0] if key.startswith("nmse_db_at_")):
            change = [row[key] - history[0][key] for row in history]
            errors.plot(steps, change, label=f"SNR {key.removeprefix('nmse_db_at_')} dB")
        errors.set(xlabel="Step", ylabel="Validation NMSE over untrained (dB)")
        losses.legend()
        errors.legend()

    values = {
        name: value.tolist()
        for module in receiver.modules()
        if isinstance(module, Learned)
        for name, value in module().items()
    }
    panels = {title: names for title, names in _PANELS.items() if names.keys() & values.keys()}
    if not panels:
        return
    with figure(folder / "learned_values", panels=len(panels)) as all_axes:
        for axes, (title, labels) in zip(all_axes, panels.items(), strict=True):
            for name in (name for name in labels if name in values):
                first = 2 if name in ("channel_relaxation", "momentum") else 1
                layers = range(first, first + len(values[name]))
                axes.plot(layers, values[name], marker="o", label=labels[name])
            axes.set(xlabel="Round" if "temperature" in labels else "Layer", ylabel=title)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend()
