"""One training run in its folder, from the start or from where it stopped."""

import importlib.util
import logging
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from ntfas_torch.options.scenario import build_scenario
from ntfas_torch.options.values import flatten
from ntfas_torch.receivers.checkpoint import load_receiver, read_checkpoint
from ntfas_torch.results.folder import claim_folder
from ntfas_torch.training.callbacks import (
    BEST,
    LAST,
    METRICS,
    AtomicCheckpointIO,
    KeepResults,
    Progress,
)
from ntfas_torch.training.figures import FIGURES, draw_training
from ntfas_torch.training.module import UnrolledTraining
from ntfas_torch.training.plan import Plan, build_plan, build_receiver

_DECISIVE = ("model", "loss", "snr_db", "steps", "batch_size", "learning_rate", "validation")

log = logging.getLogger(__name__)


def train(options: Mapping[str, Any], folder: Path, typed: Collection[str] = ()) -> None:
    """Train as `options` say, and write checkpoints, logs and figures into `folder`."""
    scenario = build_scenario(options, typed)
    receiver = build_receiver(options["model"], scenario)
    module = UnrolledTraining(receiver, build_plan(options, scenario))
    identity = scenario.settings | flatten({key: options[key] for key in (*_DECISIVE, "devices")})
    identity |= {key: f"a file with digest {value}" for key, value in scenario.digests.items()}
    record = {"command": "train", "config": options, "identity": identity}
    products = (BEST, LAST, METRICS, *(f"{name}.p[nd][gf]" for name in FIGURES))
    with claim_folder(folder, record, products):
        done = read_checkpoint(folder / LAST)["global_step"] if (folder / LAST).exists() else 0
        if done:
            log.info(f"Carrying on from step {done} of {module.plan.steps}.")
        if done < module.plan.steps:
            _fit(module, folder, resume=done > 0)
        history = read_checkpoint(folder / LAST)["history"]
        draw_training(folder, history, load_receiver(folder / BEST))
    log.info(_summary(history))
    log.info(f"Wrote {folder / BEST}. Evaluate it with checkpoint=FILE.")


def _fit(module: UnrolledTraining, folder: Path, resume: bool) -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)  # banners and advertisements
    with warnings.catch_warnings():
        # The loaders only count, and need no workers.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning")
        trainer = _trainer(module.plan, folder)
        try:
            trainer.fit(module, ckpt_path=folder / LAST if resume else None, weights_only=True)
        except SystemExit:  # what Lightning turns Ctrl-C and SIGTERM into
            log.info(f"\nTo carry on from the last validation, repeat with output={folder}")
            raise KeyboardInterrupt from None


def _trainer(plan: Plan, folder: Path) -> Trainer:
    device = plan.scenario.device
    tensorboard = importlib.util.find_spec("tensorboard") is not None
    return Trainer(
        accelerator=device.type,
        devices=[device.index] if device.index is not None and plan.devices == 1 else plan.devices,
        # Spawned ranks do not rerun the command line, and so also work within a multirun.
        strategy=DDPStrategy(start_method="spawn") if plan.devices > 1 else "auto",
        plugins=[AtomicCheckpointIO(), LightningEnvironment()],
        use_distributed_sampler=False,
        max_steps=plan.steps,
        max_epochs=-1,
        reload_dataloaders_every_n_epochs=1,  # the last may be shorter
        gradient_clip_val=1.0,
        num_sanity_val_steps=-1,  # the untrained network's figures are the curve's first point
        callbacks=[KeepResults(folder), Progress()],
        logger=TensorBoardLogger(folder, "tensorboard", version="") if tensorboard else False,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=folder,
    )


def _summary(history: list[dict[str, float]]) -> str:
    first, best = history[0], min(history, key=lambda row: row["validation_loss"])
    lines = [f"NMSE on the validation frames, untrained and at the best step ({best['step']}):"]
    for key in first:
        if key.startswith("nmse_db_at_"):
            snr_db = key.removeprefix("nmse_db_at_")
            lines.append(f"  SNR {snr_db:>5} dB: {first[key]:7.2f} dB  {best[key]:7.2f} dB")
    return "\n".join(lines)
