"""The Lightning module. It draws its own frames, so a "batch" from the loaders is just a number."""

import math
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from ntfas_torch.analysis.metrics import nmse
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Truth, draw_truth
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.checkpoint import ENTRY, describe_receiver
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.training.losses import log_loss, misfit, supervised_errors
from ntfas_torch.training.plan import GROUP, Plan
from ntfas_torch.training.trained_schedule import TrainedSchedule

VALIDATION_SNRS = 4


class UnrolledTraining(LightningModule):
    """Trains `receiver`, and its schedule if the plan says so.

    A training batch follows from (seed, rank, step), so that a resumed run sees the frames of an
    unbroken one and no two ranks see the same. An epoch is the steps between two validations.

    Attributes:
        history: one row per validation, with the step, the losses and the NMSE at each SNR.
    """

    def __init__(self, receiver: BALSReceiver, plan: Plan) -> None:
        super().__init__()
        self.receiver, self.plan = receiver, plan
        self.schedule = TrainedSchedule(receiver.schedule) if plan.learn_schedule else None
        self.history: list[dict[str, float]] = []
        self._training_losses: list[Tensor] = []
        self._validation_sums: list[Tensor] = []

    def training_frames(self, step: int, rank: int) -> tuple[Truth, Tensor]:
        """The truth of one batch, and its SNRs (F,): one from each slice of the range."""
        plan = self.plan
        draws = self._draws(f"train/{rank}", step * plan.batch_size, plan.batch_size)
        group = math.gcd(GROUP, plan.batch_size)
        jitter = draws.uniform("snr", 1)[::group, 0]
        position = (torch.arange(len(jitter), device=self.device) + jitter) / len(jitter)
        low, high = plan.snr_range
        # A file's realisations go by the frame's index, so each rank starts at another place.
        draws = replace(draws, start=draws.start + rank * plan.steps * plan.batch_size)
        truth = self._truth(draws, plan.training_channel)
        return truth, (low + (high - low) * position).repeat_interleave(group)

    def training_step(self, batch: int) -> Tensor:
        truth, snr_db = self.training_frames(self.global_step, self.global_rank)
        loss = log_loss(self.receive(truth, snr_db)[1], math.gcd(GROUP, len(snr_db)))
        self.log("train_loss", loss, batch_size=len(snr_db))
        self._training_losses.append(loss.detach())
        return loss

    def validation_step(self, start: int) -> None:
        """Every rank validates on the same fixed frames, at each of a few SNRs."""
        count = min(self.plan.batch_size, self.plan.validation_frames - start)
        truth = self._truth(self._draws("validation", start, count), self.plan.validation_channel)
        sums = []
        for snr_db in self.validation_snrs():
            estimate, errors = self.receive(truth, snr_db)
            sums.append(
                torch.cat([nmse(estimate.cascade, truth.cascade)[:, None], errors], 1).sum(0)
            )
        self._validation_sums.append(torch.stack(sums))

    def validation_snrs(self) -> list[float]:
        low, high = self.plan.snr_range
        return sorted(
            {round(snr, 1) for snr in torch.linspace(low, high, VALIDATION_SNRS).tolist()}
        )

    def on_validation_epoch_end(self) -> None:
        means = torch.stack(self._validation_sums).sum(0) / self.plan.validation_frames
        row = {"validation_loss": float(log_loss(means[:, 1:], 1))}
        for snr_db, error in zip(self.validation_snrs(), means[:, 0], strict=True):
            row[f"nmse_db_at_{snr_db:g}"] = float(10 * error.log10())
        if not self.trainer.sanity_checking:
            self.log_dict(row)
        if self._training_losses:
            row["train_loss"] = float(torch.stack(self._training_losses).mean())
        self.history.append({"step": self.global_step, **row})
        self._training_losses, self._validation_sums = [], []

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.plan.learning_rate, betas=(0.9, 0.99))
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.plan.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def train_dataloader(self) -> DataLoader:
        return _numbers(range(min(self.plan.validate_every, self.plan.steps - self.global_step)))

    def val_dataloader(self) -> DataLoader:
        return _numbers(range(0, self.plan.validation_frames, self.plan.batch_size))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        schedule = self.receiver.schedule if self.schedule is None else self.schedule.frozen()
        plan = self.plan
        checkpoint[ENTRY] = describe_receiver(
            self.receiver, schedule, plan.scenario.system, plan.learn_schedule, plan.channel_file
        )
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]

    def _draws(self, split: str, start: int, count: int) -> Draws:
        return replace(self.plan.scenario.draws(start, count, split), device=self.device)

    def _truth(self, draws: Draws, channel: Any) -> Truth:
        scenario = self.plan.scenario
        return draw_truth(draws, scenario.system, channel, scenario.constellation, scenario.effects)

    def receive(self, truth: Truth, snr_db: float | Tensor) -> tuple[Estimate, Tensor]:
        """The estimate, and the errors (F, terms) that make up the loss."""
        schedule = self.receiver.schedule if self.schedule is None else self.schedule()
        received = truth.receive(schedule, snr_db)
        estimate = self.receiver(received, truth.reference, schedule=schedule)
        if self.plan.loss == "supervised":
            return estimate, supervised_errors(estimate, truth)
        return estimate, misfit(estimate, received, schedule)


def _numbers(numbers: range) -> DataLoader:
    return DataLoader(numbers, batch_size=None)  # type: ignore[arg-type]
