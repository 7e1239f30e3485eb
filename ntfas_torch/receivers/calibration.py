"""A surface's true Theta, as `ntfas-train model.learn.calibration=true` has learned it."""

from pathlib import Path

from ntfas_torch.errors import InputError
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.held_schedule import schedule_differences


def load_calibration(path: Path | str, schedule: Schedule) -> Schedule:
    """Return `schedule` with the learned Theta in place of its nominal one.

    Build any receiver of the paper's protocol from the result. Frames are still sent under
    `schedule`. If its ports, Theta, C or direct link are not those that the calibration was learned
    on, this raises `ValueError`. T and R may differ.

    Example:
        >>> receiver = RefinedReceiver(load_calibration("surface/best.ckpt", schedule), "16psk")
    """
    if not isinstance(schedule, Schedule):
        raise InputError(
            "load_calibration takes the checkpoint's path, and then the nominal Schedule, not a "
            f"{type(schedule).__name__}."
        )
    trained = read_trained(path)
    if trained.calibrated is None:
        raise InputError(
            f"{path} holds no calibration. Learn one with ntfas-train input=FRAMES "
            "model.learn.calibration=true, and give its best.ckpt."
        )
    if differences := schedule_differences(trained.schedule, schedule):
        raise InputError(
            f"{path} was learned on another schedule, {trained.schedule}, which differs from this "
            f"one in {' and '.join(differences)}. Use that schedule, or calibrate again on frames "
            "that were sent under this one."
        )
    return schedule.replace(phases=trained.calibrated.phase_values)
