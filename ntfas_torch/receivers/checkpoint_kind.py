"""How a trainable receiver says that it is stored, rebuilt and trained."""

import pkgutil
from functools import cache
from importlib import import_module
from typing import Any, ClassVar

from torch import nn

from ntfas_torch import receivers
from ntfas_torch.model.schedule import Schedule


class CheckpointKind:
    """The facts of one trainable receiver of the package.

    Define a subclass in any file of `receivers/`. It needs no entry in a list.

    Attributes:
        name: the kind that its checkpoints record, and its value of `model.receiver`.
        receiver: its class. A user's subclass of it is stored as a module of the user's own.
        catalog_name: the entry of `conf/catalog.yaml` that evaluates its checkpoints.
        any_users: whether one checkpoint serves any number of users.
        training_job: the dotted name of a function that does the whole job of `ntfas-train`, with
            the signature of `training.run.train`. Without it, gradient descent trains `untrained`.
    """

    name: ClassVar[str]
    receiver: ClassVar[type[Any]]
    catalog_name: ClassVar[str]
    any_users: ClassVar[bool] = False
    training_job: ClassVar[str | None] = None

    def options(self, receiver: Any) -> dict[str, Any]:
        """The keyword arguments that build `receiver` again, as tensors and plain values."""
        return receiver.options()

    def restore(self, stored: Any, schedule: Schedule, **options: Any) -> nn.Module:
        """The receiver in the `Checkpoint` `stored`. `options` replace the stored ones."""
        receiver = self.receiver(schedule, **{**stored.options, **options})
        receiver.load_state_dict(stored.weights)
        return receiver

    def untrained(self, schedule: Schedule, **options: Any) -> nn.Module:
        """The network that gradient descent starts from, given the options of `model`."""
        raise NotImplementedError


@cache
def checkpoint_kinds() -> dict[str, CheckpointKind]:
    """All kinds, by name. They come from the package's own files, and never from a checkpoint."""
    found = {}
    for module in pkgutil.iter_modules(receivers.__path__, f"{receivers.__name__}."):
        for each in vars(import_module(module.name)).values():
            if isinstance(each, type) and issubclass(each, CheckpointKind) and "name" in vars(each):
                found[each.name] = each()
    return dict(sorted(found.items()))
