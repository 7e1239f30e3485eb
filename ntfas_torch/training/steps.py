"""What all Lightning modules of the package share: the optimiser, the epochs and the history.

A module fetches its own examples, so a loader's "batch" is just a number.
"""

from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from ntfas_torch.receivers.checkpoint import ENTRY
from ntfas_torch.training.plan import Plan


class TrainingSteps(LightningModule):
    """Takes the steps of `plan`. An epoch is the steps between two validations.

    A subclass gives the training and validation steps, `validation_row` and `entry`.

    Attributes:
        history: one row per validation, with the step, the losses and the subclass's figures.
    """

    plan: Plan

    def __init__(self) -> None:
        super().__init__()
        self.history: list[dict[str, float]] = []
        self._losses: list[Tensor] = []
        self._mishaps: dict[str, list[Tensor]] = {"failed_frames": [], "skipped_steps": []}

    def validation_row(self) -> dict[str, float]:
        """The "validation_loss" and other figures of the validation that has just ended."""
        raise NotImplementedError

    def entry(self) -> dict[str, Any]:
        """What a checkpoint says of the receiver."""
        raise NotImplementedError

    def record_step(self, loss: Tensor, batch_size: int) -> None:
        self.log("train_loss", loss, batch_size=batch_size)
        self._losses.append(loss.detach())

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """One gradient that is not finite would spoil the weights for good."""
        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        spoilt = ~torch.stack([gradient.isfinite().all() for gradient in gradients]).all()
        for gradient in gradients:
            gradient.masked_fill_(spoilt, 0)
        self._mishaps["skipped_steps"].append(spoilt)

    def on_validation_epoch_end(self) -> None:
        row = self.validation_row()
        if not self.trainer.sanity_checking:
            self.log_dict(row)
        if self._losses:
            row["train_loss"] = float(torch.stack(self._losses).mean())
        row |= {name: int(sum(each)) for name, each in self._mishaps.items() if sum(each)}
        self.history.append({"step": self.global_step, **row})
        self._losses, self._mishaps = [], {name: [] for name in self._mishaps}

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.plan.learning_rate, betas=(0.9, 0.99))
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.plan.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def train_dataloader(self) -> DataLoader:
        return numbers(range(min(self.plan.validate_every, self.plan.steps - self.global_step)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[ENTRY], checkpoint["history"] = self.entry(), self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


def numbers(values: Sequence[int]) -> DataLoader:
    """A loader that gives these numbers, one at a time."""
    # With a generator of its own, a loader leaves the caller's random numbers alone.
    return DataLoader(values, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
