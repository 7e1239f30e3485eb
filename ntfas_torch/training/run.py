"""One training run in its folder, from the start or from where it stopped."""

import logging
from collections.abc import Collection, Mapping
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any

from ntfas_torch.errors import Suggestion
from ntfas_torch.io.write import write_arrays
from ntfas_torch.receivers.checkpoint import read_checkpoint, read_trained
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds
from ntfas_torch.results.folder import claim_folder
from ntfas_torch.results.table import write_table
from ntfas_torch.training.callbacks import BEST, LAST, METRICS
from ntfas_torch.training.figures import FIGURES, draw_training
from ntfas_torch.training.fit import fit
from ntfas_torch.training.module import UnrolledTraining
from ntfas_torch.training.network import build_network
from ntfas_torch.training.outcome import Training, conclude, layer_residuals
from ntfas_torch.training.setup import plan_run
from ntfas_torch.training.steps import TrainingSteps
from ntfas_torch.training.summary import summarise

RESIDUALS, CALIBRATION = "residuals.csv", "calibration.mat"
_PRODUCTS = (BEST, LAST, METRICS, RESIDUALS, CALIBRATION, *(f"{n}.p[nd][gf]" for n in FIGURES))

log = logging.getLogger(__name__)


def train(
    options: Mapping[str, Any],
    folder: Path | None,
    typed: Collection[str] = (),
    to_resume: str | None = None,
) -> Training:
    """Train as `options` say, and write checkpoints, tables and figures into `folder`, if any.

    `to_resume` is the option that leads back to the folder, if that is not `output=folder`.
    """
    kind = checkpoint_kinds().get(str(options["model"].get("receiver")))
    # An entry of the user's catalog keeps its name, also if the package has taken it since.
    if kind and kind.training_job and kind.name not in options.get("catalog", {}):
        return resolve_name(kind.training_job)(options, folder, typed, to_resume)
    with TemporaryDirectory(prefix="ntfas-train-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        plan, identity = plan_run(options, typed, scratch)
        module = UnrolledTraining(build_network(plan.model, plan.scenario), plan)
        untrained = layer_residuals(module)
        log.info(_aim(module))
        place = folder or scratch / "run"
        record = {"command": "train", "config": options, "identity": identity}
        with claim_folder(place, record, _PRODUCTS):
            if _return_to_released_start(module, place / LAST):
                untrained = layer_residuals(module)
            carry_on(module, place, scratch, folder, to_resume)
            training = conclude(module, place, untrained)
            if folder:
                _publish(training, folder)
    summarise(training)
    if folder:
        log.info(f"Wrote {folder / BEST}. {_use(module, folder / BEST)}")
    return training


def carry_on(
    module: TrainingSteps, place: Path, scratch: Path, folder: Path | None, to_resume: str | None
) -> None:
    """Take the steps that the checkpoints in `place` still lack. `folder` is the user's, if any."""
    done = read_checkpoint(place / LAST)["global_step"] if (place / LAST).exists() else 0
    if done:
        log.info(f"Carrying on from step {done} of {module.plan.steps}.")
    try:
        if done < module.plan.steps:
            fit(module, place, scratch, resume=done > 0)
    except KeyboardInterrupt:
        if folder:
            again = to_resume or f"output={folder}"
            log.info(f"\nTo carry on from the last validation, repeat with {again}")
        raise


def _return_to_released_start(module: UnrolledTraining, last: Path) -> bool:
    """Let a run that began without `precise_start` go on without it. Return whether it is one."""
    stage: Any = None if module.plan.model.entry else module.receiver.first_stage
    if stage is None or not stage.precise_start or not last.exists():
        return False
    stage.precise_start = read_trained(last).options.get("precise_start", False)
    return not stage.precise_start


def _publish(training: Training, folder: Path) -> None:
    if training.residuals:
        write_table(folder / RESIDUALS, training.residuals)
    if training.calibrated:
        both = {"Theta": training.calibrated, "Theta_nominal": training.schedule}
        write_arrays(folder / CALIBRATION, {name: each.phase_values for name, each in both.items()})
    draw_training(folder, training.curve, training.receiver, training)


def _aim(module: UnrolledTraining) -> str:
    plan = module.plan
    parts = " and ".join(f"your {role} {_name(p)}" for role, p in plan.model.own_parts.items())
    learned = f"{plan.model.name} with {parts}" if parts else plan.model.name
    aims = [f"{learned}, {plan.loss.replace('_', '-')}"] * module.follows_loss
    aims += ["the calibration, self-supervised"] * plan.model.learn_calibration
    return f"Learning {', and '.join(aims)}."


def _use(module: UnrolledTraining, path: Path) -> str:
    model = module.plan.model
    options = [_typed("checkpoint", str(path))] * module.follows_loss
    options += [_typed("calibration", str(path))] * model.learn_calibration
    named = {f"+catalog.{model.name}": model.entry} if model.entry else {}
    named = named or {f"catalog.unrolled.{role}": part for role, part in model.own_parts.items()}
    for option, code in named.items():
        target = code["_target_"] if isinstance(code, Mapping) else code
        if type(target) is str and module.follows_loss:  # a Python object has no name to type
            option += "._target_" * bool(model.entry)
            options.append(_typed(option, target))
    if model.entry and module.follows_loss:
        options.append(_typed("receivers", [model.name]))
    return f"Evaluate it with {' '.join(options)}"


def _name(part: Any) -> str:
    """The name of a part that is given as text, as options, as a class or as an object."""
    code = part["_target_"] if isinstance(part, Mapping) else part
    return code if isinstance(code, str) else getattr(code, "__name__", type(code).__name__)


def _typed(option: str, value: Any) -> str:
    """An option as it is typed in a shell."""
    return str(Suggestion({option: value})).removeprefix("try: ")
