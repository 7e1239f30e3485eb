"""Runs Lightning's trainer, in this process or in several."""

import importlib.util
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import distributed

from ntfas_torch.training.callbacks import (
    LAST,
    AtomicCheckpointIO,
    KeepResults,
    KeepSignals,
    Progress,
)
from ntfas_torch.training.plan import Plan
from ntfas_torch.training.ranks import run_ranks
from ntfas_torch.training.steps import TrainingSteps


def fit(module: TrainingSteps, folder: Path, scratch: Path, resume: bool) -> None:
    """Take the plan's steps, and leave the checkpoints in `folder`."""
    if module.plan.devices == 1:
        _fit(module, folder, resume)
    else:
        job = partial(_fit_as_rank, module, folder, resume, scratch / "meeting")
        run_ranks(job, module.plan.devices, scratch)


def backend(plan: Plan) -> str:
    """The library through which the processes exchange gradients. Windows has no NCCL."""
    return "nccl" if plan.gpus and distributed.is_nccl_available() else "gloo"


def _fit_as_rank(module: TrainingSteps, folder: Path, resume: bool, meeting: Path) -> None:
    plan, rank = module.plan, int(os.environ["LOCAL_RANK"])
    if rank > 0:
        warnings.simplefilter("ignore")  # the first process prints the same warnings
    if plan.gpus:
        torch.cuda.set_device(plan.gpus[rank])
    # The processes find each other through a file, since another job might want the same port.
    store = distributed.FileStore(str(meeting), plan.devices)
    distributed.init_process_group(backend(plan), store=store, rank=rank, world_size=plan.devices)
    _fit(module, folder, resume)
    distributed.barrier()
    distributed.destroy_process_group()


def _fit(module: TrainingSteps, folder: Path, resume: bool) -> None:
    signals = KeepSignals()
    with _quiet_lightning(), torch.enable_grad():
        trainer = _trainer(module.plan, folder, signals)
        try:
            trainer.fit(module, ckpt_path=folder / LAST if resume else None)
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # which Lightning has replaced
                raise KeyboardInterrupt from None
            raise
        finally:
            signals.restore()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hides Lightning's banners, and its advice to give workers to the data loaders."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _trainer(plan: Plan, folder: Path, signals: KeepSignals) -> Trainer:
    tensorboard = importlib.util.find_spec("tensorboard") is not None
    strategy: Any = "auto"
    if plan.devices > 1:
        # A user's module or part may have parameters that a step does not reach.
        strategy = DDPStrategy(
            find_unused_parameters=bool(plan.model.entry or plan.model.own_parts)
        )
    return Trainer(
        accelerator=plan.scenario.device.type,
        devices=plan.gpus or plan.devices,
        strategy=strategy,
        plugins=[AtomicCheckpointIO(), LightningEnvironment()],
        use_distributed_sampler=False,
        max_steps=plan.steps,
        max_epochs=-1,
        reload_dataloaders_every_n_epochs=1,  # the last epoch may be shorter
        gradient_clip_val=1.0,
        num_sanity_val_steps=-1,  # the untrained network's figures are the curve's first point
        callbacks=[signals, KeepResults(folder), Progress()],
        logger=TensorBoardLogger(folder, "tensorboard", version="") if tensorboard else False,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=folder,
    )
