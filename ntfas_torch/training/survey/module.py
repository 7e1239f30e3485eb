"""The Lightning module that trains a site's estimator, with the survey's estimates as targets."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.receivers.checkpoint import describe_receiver
from ntfas_torch.receivers.site import SiteReceiver
from ntfas_torch.solvers.site.stage import converted
from ntfas_torch.training.plan import Plan
from ntfas_torch.training.steps import TrainingSteps, numbers
from ntfas_torch.training.survey.examples import NOISE_LEVELS, SURVEYED, Examples, Lesson, fewer_for

_CALIBRATION_WEIGHT = 0.2
_LEAST_ERROR = 1e-6


class SiteTraining(TrainingSteps):
    """A step takes up to `batch_size` users under one number of slots. The numbers take turns.

    Errors differ by 30 dB between many slots and few, or a high SNR and a low one. So each is
    divided by the untrained estimator's mean error on examples of its kind. A second term,
    error / expected + log(expected), is least where the expected error is the true mean.
    """

    def __init__(
        self, receiver: SiteReceiver, plan: Plan, lessons: dict[int, Lesson], beam_powers: Tensor
    ) -> None:
        super().__init__()
        self.receiver, self.plan, self.lessons = receiver, plan, lessons
        self.beam_powers = beam_powers
        element_powers = squared_magnitude(receiver.site_stage.site.ris_to_bs).mean(0)
        self.element_shares = element_powers / element_powers.sum()
        self.usual_errors = {slots: self._usual_errors(slots) for slots in lessons}
        self._figures: dict[str, Tensor] = {}

    def training_step(self, batch: int) -> Tensor:
        slots = list(self.lessons)[self.global_step % len(self.lessons)]
        examples = self.lessons[slots].training
        generator = np.random.default_rng(
            [self.plan.scenario.seed, self.global_step, self.global_rank]
        )
        chosen = generator.permutation(len(examples.kind))[: fewer_for(slots, self.plan.batch_size)]
        loss, _ = self._loss(slots, examples.take(torch.as_tensor(chosen), self.device))
        self.record_step(loss, len(chosen))
        return loss

    def validation_step(self, slots: int) -> None:
        examples = self.lessons[slots].validation.take(slice(None), self.device)
        loss, errors = self._loss(slots, examples)
        surveyed = examples.kind == SURVEYED
        self._figures[f"loss_{slots}"] = loss
        self._figures[f"nmse_db_with_{slots}_slots"] = (errors * surveyed).sum() / surveyed.sum()

    def validation_row(self) -> dict[str, float]:
        loss = torch.stack([self._figures.pop(f"loss_{slots}") for slots in self.lessons]).mean()
        row = {name: float(10 * mean.log10()) for name, mean in self._figures.items()}
        return {"validation_loss": float(loss.nan_to_num(math.inf, math.inf)), **row}

    def val_dataloader(self) -> DataLoader:
        return numbers(list(self.lessons))

    def entry(self) -> dict[str, Any]:
        plan, scenario = self.plan, self.plan.scenario
        return describe_receiver(
            self.receiver, scenario.schedule, scenario.system, channel_file=plan.channel_file
        )

    def _errors(self, slots: int, examples: Examples) -> tuple[Tensor, Tensor]:
        """The NMSE (U,) of each user's cascade, and the one that the estimator expects."""
        stage, like = self.receiver.site_stage, examples.values
        measurement = converted(self.lessons[slots].measurement, like)
        powers, shares = self.beam_powers.to(like.real), self.element_shares.to(like.real)
        found = stage.estimator(
            measurement, stage.site.beams, powers, examples.seen, examples.mixture
        )
        power = squared_magnitude(examples.target) @ shares
        errors = squared_magnitude(found.mean - examples.target) @ shares
        return errors / power + _LEAST_ERROR, found.variance / power + _LEAST_ERROR

    def _loss(self, slots: int, examples: Examples) -> tuple[Tensor, Tensor]:
        errors, expected = self._errors(slots, examples)
        usual = self.usual_errors[slots].to(errors)[_group(examples)]
        calibration = errors.detach() / expected + (expected / usual).log() - 1
        return (errors / usual + _CALIBRATION_WEIGHT * calibration).mean(), errors

    @torch.no_grad()
    def _usual_errors(self, slots: int) -> Tensor:
        examples = self.lessons[slots].training
        errors, groups = self._errors(slots, examples)[0], _group(examples)
        return groups.bincount(errors) / groups.bincount().clamp_min(1)


def _group(examples: Examples) -> Tensor:
    return examples.kind * len(NOISE_LEVELS) + examples.noise_level
