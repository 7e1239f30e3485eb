"""Checkpoints, the log of validations, the progress bar, and signals."""

import signal
import sys
from pathlib import Path
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from ntfas_torch.receivers.checkpoint import read_checkpoint, write_checkpoint
from ntfas_torch.results.table import write_table
from ntfas_torch.training.steps import TrainingSteps

BEST, LAST, METRICS = "best.ckpt", "last.ckpt", "metrics.csv"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Never leaves a half-written file, allows any character in a path, and runs no stored code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class KeepResults(Callback):
    """After each validation, saves the log, the best weights, and all that resuming needs.

    Lightning's own callback would store the folder's path, and refuse to resume once it moved.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:  # the untrained weights may turn out to be the best
            trainer.save_checkpoint(self.folder / BEST, weights_only=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        *earlier, latest = history = cast(TrainingSteps, pl_module).history
        improved = all(latest["validation_loss"] < row["validation_loss"] for row in earlier)
        if trainer.strategy.broadcast(improved):
            trainer.save_checkpoint(self.folder / BEST, weights_only=True)
        if trainer.is_global_zero:
            write_table(self.folder / METRICS, history)
        trainer.save_checkpoint(self.folder / LAST)


class Progress(Callback):
    """One bar over all steps, where Lightning's would start again at every validation."""

    bar: tqdm

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            disable=not trainer.is_global_zero,
            mininterval=0.1 if sys.stderr.isatty() else 30,
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        history = cast(TrainingSteps, pl_module).history
        self.bar.set_postfix(validation_loss=history[-1]["validation_loss"], refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class KeepSignals(Callback):
    """Restores the handlers of SIGTERM and Ctrl-C, which Lightning replaces with its own.

    submitit ignores a SIGTERM so that it can requeue its job, but Lightning would stop at it.
    """

    def __init__(self) -> None:
        self.handlers = {each: signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)}

    def restore(self, *_: Any) -> None:
        for number, handler in self.handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)

    on_sanity_check_start = on_train_start = restore  # type: ignore[assignment]
