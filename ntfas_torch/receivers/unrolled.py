"""The unrolled forms of BALS and of the refined receiver, as they are trained and stored."""

from typing import Any

import torch

from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.checkpoint import Checkpoint
from ntfas_torch.receivers.checkpoint_kind import CheckpointKind
from ntfas_torch.receivers.refined import RefinedReceiver


class UnrolledBALS(CheckpointKind):
    name, receiver, catalog_name = "bals", BALSReceiver, "unrolled"

    def restore(self, stored: Checkpoint, schedule: Schedule, **options: Any) -> BALSReceiver:
        """With fewer `layers` it keeps the first ones. Further layers are classical iterations."""
        receiver = self.receiver(schedule, **{**stored.options, **options})
        weights = dict(stored.weights)
        if "layers" in options:
            for name, neutral in receiver.state_dict().items():
                kept = weights.get(name, neutral)[: len(neutral)]
                weights[name] = torch.cat([kept, neutral[len(kept) :]])
        receiver.load_state_dict(weights, strict="layers" not in options)
        return receiver

    def untrained(self, schedule: Schedule, **options: Any) -> BALSReceiver:
        del options["modulation"], options["rounds"]  # BALS makes no decisions
        return self.receiver(schedule, **options)


class UnrolledRefined(UnrolledBALS):
    name, receiver = "refined", RefinedReceiver

    def untrained(self, schedule: Schedule, **options: Any) -> BALSReceiver:
        return self.receiver(schedule, **options)
