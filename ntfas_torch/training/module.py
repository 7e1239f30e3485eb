"""The Lightning module that trains a receiver on whole frames."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Truth
from ntfas_torch.training.examples import Examples
from ntfas_torch.training.losses import beyond_misfit, log_loss, logarithms, misfit
from ntfas_torch.training.network import has_weights, seeded
from ntfas_torch.training.objective import Objective
from ntfas_torch.training.plan import GROUP, Plan
from ntfas_torch.training.steps import TrainingSteps, numbers

VALIDATION_SNRS = 4


class UnrolledTraining(Objective, TrainingSteps):
    """Trains `receiver`, and its schedule or a calibration if the plan says so.

    A training batch depends only on the seed, the process (its rank) and the step. A resumed run
    thus sees the same frames as an unbroken one, and no two processes see the same frames.
    Recorded frames cannot be grouped by SNR, so the loss takes the logarithm of each one's error.
    """

    def __init__(self, receiver: nn.Module, plan: Plan) -> None:
        super().__init__(receiver, plan)
        self._sums: dict[str, Tensor] = {}

    def training_frames(self, step: int, rank: int) -> tuple[Truth, Tensor]:
        """The truth of one drawn batch, and its SNRs (F,), which are spread over the range."""
        plan = self.plan
        draws = self._draws(f"train/{rank}", step * plan.batch_size, plan.batch_size)
        group = math.gcd(GROUP, plan.batch_size)
        jitter = draws.uniform("snr", 1)[::group, 0]
        position = (torch.arange(len(jitter), device=self.device) + jitter) / len(jitter)
        low, high = plan.snr_range
        # A frame's index selects a file's realisation, so each rank starts at another index.
        draws = replace(draws, start=draws.start + rank * plan.steps * plan.batch_size)
        truth = self._truth(draws, plan.training_channel)
        return truth, (low + (high - low) * position).repeat_interleave(group)

    def training_examples(self, step: int, rank: int) -> Examples:
        """One batch. If there are too few recorded frames, the processes divide them up."""
        plan = self.plan
        if plan.recordings is None:
            return self.drawn(*self.training_frames(step, rank))
        kept = plan.recordings.count - plan.validation_frames
        generator = np.random.default_rng([plan.scenario.seed, step])
        chosen = generator.choice(kept, min(kept, plan.batch_size * plan.devices), replace=False)
        return plan.recordings.take(sorted(chosen[rank :: plan.devices].tolist()), self.device)

    def validation_examples(self, start: int) -> Iterator[tuple[float | None, Examples]]:
        """One batch of the frames that every rank validates on, with its SNR if it is drawn."""
        plan = self.plan
        count = min(plan.batch_size, plan.validation_frames - start)
        if plan.recordings is not None:
            first = plan.recordings.count - plan.validation_frames + start
            yield None, plan.recordings.take(range(first, first + count), self.device)
        else:
            truth = self._truth(self._draws("validation", start, count), plan.validation_channel)
            yield from ((snr_db, self.drawn(truth, snr_db)) for snr_db in self.validation_snrs())

    def training_step(self, batch: int) -> Tensor:
        plan, place = self.plan, (self.global_step, self.global_rank)
        examples = self.training_examples(*place)
        with seeded(self.device, plan.scenario.seed, *place):
            estimate = self.estimate(examples)
        group = 1 if plan.recordings else math.gcd(GROUP, plan.batch_size)
        loss = log_loss(self.errors(estimate, examples), group)
        if not loss.requires_grad:
            raise InputError(
                f"No gradient leads from the loss to a parameter of {plan.model.name}. Let what "
                "forward returns depend on them, with no detach, NumPy or no_grad on the way."
            )
        self.record_step(loss, len(examples.received))
        self._mishaps["failed_frames"].append((~estimate.ok).sum())
        return loss

    def on_after_backward(self) -> None:
        """The stock weights improve the loss even if a user's part is cut off from it."""
        if self.global_step > 0:
            return
        for part in getattr(self.receiver, "own_parts", dict)().values():
            is_trainable = isinstance(part, nn.Module) and has_weights(part)
            if is_trainable and all(weight.grad is None for weight in part.parameters()):
                warnings.warn(
                    f"No gradient reaches the weights of {type(part).__name__}, so they are not "
                    "trained. Let its result depend on them, with no item, detach, NumPy or hard "
                    "decision on the way.",
                    AccuracyWarning,
                    stacklevel=1,
                )

    def validation_step(self, start: int) -> None:
        schedule, recorded = self.believed(), self.plan.recordings is not None
        for snr_db, examples in self.validation_examples(start):
            with seeded(self.device, self.plan.scenario.seed, "validation", start):
                estimate = self.estimate(examples)
            errors, at = self.errors(estimate, examples), "" if recorded else f"_at_{snr_db:g}"
            figures = {f"loss{at}": logarithms(errors) if recorded else errors}
            if examples.cascade is not None:
                figures[f"nmse_db{at}"] = nmse(estimate.cascade, examples.cascade)
            if (recorded or self.calibration) and not beyond_misfit(estimate, schedule):
                figures[f"misfit_db{at}"] = misfit(estimate, examples.received, schedule)
            for name, values in figures.items():
                self._sums[name] = self._sums.get(name, 0) + values.sum(0)

    def validation_snrs(self) -> list[float]:
        low, high = self.plan.snr_range
        return sorted(
            {round(snr, 1) for snr in torch.linspace(low, high, VALIDATION_SNRS).tolist()}
        )

    def validation_row(self) -> dict[str, float]:
        means = {name: each / self.plan.validation_frames for name, each in self._sums.items()}
        terms = torch.stack([means.pop(name) for name in self._sums if name.startswith("loss")])
        loss = terms.sum() if self.plan.recordings else log_loss(terms, 1)
        row = {"validation_loss": float(loss.nan_to_num(math.inf, math.inf))}
        self._sums = {}
        return row | {name: float(10 * mean.log10()) for name, mean in means.items()}

    def val_dataloader(self) -> DataLoader:
        return numbers(range(0, self.plan.validation_frames, self.plan.batch_size))

    def _draws(self, split: str, start: int, count: int) -> Draws:
        return replace(self.plan.scenario.draws(start, count, split), device=self.device)

    def _truth(self, draws: Draws, channel: Channel) -> Truth:
        return replace(self.plan.scenario, channel=channel).truth(draws)
