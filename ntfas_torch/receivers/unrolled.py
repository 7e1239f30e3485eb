"""The unrolled forms of BALS and of the refined receiver, as they are trained and stored."""

from dataclasses import replace
from typing import Any

import torch

from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.checkpoint import Checkpoint
from ntfas_torch.receivers.checkpoint_kind import CheckpointKind
from ntfas_torch.receivers.refined import RefinedReceiver

_STOCK = ("first_stage.learned.", "learned.")


class UnrolledBALS(CheckpointKind):
    name, receiver, catalog_name = "bals", BALSReceiver, "unrolled"

    def restore(self, stored: Checkpoint, schedule: Schedule, **options: Any) -> BALSReceiver:
        """With fewer `layers` it keeps the first ones. Further layers are classical iterations."""
        receiver = self.receiver(schedule, **{**stored.options, **options})
        weights, fresh = dict(stored.weights), receiver.state_dict()
        added = [part for role, part in receiver.own_parts().items() if role not in stored.parts]
        if "layers" in options or added:
            weights = {name: each for name, each in weights.items() if not name.startswith(_STOCK)}
            for name in (name for name in fresh if name.startswith(_STOCK)):
                kept = stored.weights.get(name, fresh[name])[: len(fresh[name])]
                weights[name] = torch.cat([kept, fresh[name][len(kept) :]])
        for prefix, part in receiver.named_modules():
            if any(part is each for each in added):  # it was not trained, and keeps its weights
                weights |= part.state_dict(prefix=f"{prefix}.")
        if receiver.own_parts():  # this route explains weights that do not fit the user's classes
            replace(stored, weights=weights, calibrated=None).load_into(receiver)
        else:
            receiver.load_state_dict(weights)
        return receiver

    def untrained(self, schedule: Schedule, **options: Any) -> BALSReceiver:
        del options["modulation"], options["rounds"]  # BALS makes no decisions
        return self.receiver(schedule, **options)


class UnrolledRefined(UnrolledBALS):
    name, receiver = "refined", RefinedReceiver

    def untrained(self, schedule: Schedule, **options: Any) -> BALSReceiver:
        return self.receiver(schedule, **options)
