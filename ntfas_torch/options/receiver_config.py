"""An entry of the catalog, parsed, and the receiver that it names."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch

from ntfas_torch.checks import one_of, whole_number
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.channels import Channel
from ntfas_torch.options.catalog import schedule_for, tell_of_training
from ntfas_torch.options.object_option import ObjectOption
from ntfas_torch.options.targets import DISPLAY_KEYS, WithScenario, build, digest, digests, locate
from ntfas_torch.options.values import flatten
from ntfas_torch.receivers.checkpoint import OWN, Checkpoint, read_trained
from ntfas_torch.receivers.facts import is_built_in


@dataclass(frozen=True)
class ReceiverConfig:
    """`catalog.<name>`.

    Attributes:
        call: its `_target_` and the arguments for it.
        label: its name in figures.
        sounded_ports_only: whether link design keeps to the ports that were sounded.
        frame_references: its own R, if its frames differ in that from the others'.
        settings: all that decides its scores, by dotted name.
    """

    name: str
    call: dict[str, Any]
    label: str
    sounded_ports_only: bool
    frame_references: int | None
    settings: dict[str, Any]

    @classmethod
    def parse(cls, name: str, entry: Mapping[str, Any]) -> Self:
        ports = one_of("design_ports", entry.get("design_ports", "all"), ("all", "sounded"))
        label, references = entry.get("label"), entry.get("frame_references")
        return cls(
            name,
            {key: value for key, value in entry.items() if key not in DISPLAY_KEYS},
            name if label is None else str(label),
            ports == "sounded",
            None if references is None else whole_number("frame_references", references),
            flatten({key: entry[key] for key in entry if key != "label"}, f"catalog.{name}."),
        )

    @property
    def target(self) -> Any:
        return locate(f"catalog.{self.name}", self.call)

    @property
    def checkpoint(self) -> str | None:
        return self.call.get("checkpoint")

    @cached_property
    def weights(self) -> Checkpoint | None:
        """Those to load into what the target builds, unless it reads `checkpoint` itself."""
        return (
            read_trained(self.checkpoint)
            if self.checkpoint and not self._takes_checkpoint
            else None
        )

    @property
    def _takes_checkpoint(self) -> bool:
        parameters = inspect.signature(self.target).parameters.values()
        if any(each.name == "checkpoint" for each in parameters):
            return True
        # One that takes any keyword reads a file of its own kind, but not one of ntfas-train.
        return any(each.kind == each.VAR_KEYWORD for each in parameters) and not _is_ours(
            self.checkpoint
        )

    def digests(self) -> dict[str, str]:
        found = digests(f"catalog.{self.name}", self.call)
        if self.checkpoint:
            found[f"catalog.{self.name}.checkpoint"] = digest(self.checkpoint)
        return found

    def build(self, device: torch.device, channel: Channel | None = None, **offered: Any) -> Any:
        """What it names, on `device`. A module without an argument `checkpoint` gets its weights.

        `channel` is that of simulated frames. No receiver is given it.
        """
        target, call, stored = self.target, dict(self.call), self.weights
        if isinstance(target, WithScenario):
            offered["channel"] = channel
        if "checkpoint" in call and not self._takes_checkpoint:
            del call["checkpoint"]
        if stored is not None:
            offered["schedule"] = schedule_for(
                stored, offered["schedule"], offered["system"], channel
            )
        made = build(f"catalog.{self.name}", call, **offered)
        if not callable(made):
            raise OptionError("A receiver is called as receiver(received, reference).")
        if isinstance(made, torch.nn.Module):
            if isinstance(call["_target_"], ObjectOption) and made is target:
                made = _detached_copy(made)
            made = made.to(device).eval()
        if stored is not None:
            stored.load_into(made, {key: each for key, each in call.items() if key != "_target_"})
            tell_of_training(stored, str(self.checkpoint), offered["system"], channel)
        return made


def with_checkpoint(
    entries: Mapping[str, ReceiverConfig], checkpoint: str | None
) -> dict[str, ReceiverConfig]:
    """The entries, with the weights of a user's module handed to the one module among them."""
    entries = dict(entries)
    if checkpoint is None or read_trained(checkpoint).kind != OWN:
        return entries
    own = [
        entry
        for entry in entries.values()
        if inspect.isclass(entry.target)
        and issubclass(entry.target, torch.nn.Module)
        and not is_built_in(entry.target)
    ]
    if len(own) == 1 and own[0].checkpoint is None:
        name, call = own[0].name, own[0].call | {"checkpoint": checkpoint}
        settings = own[0].settings | {f"catalog.{name}.checkpoint": checkpoint}
        entries[name] = replace(own[0], call=call, settings=settings)
    return entries


def _is_ours(checkpoint: str | None) -> bool:
    try:
        return checkpoint is not None and read_trained(checkpoint).kind == OWN
    except InputError:
        return False


def _detached_copy(module: torch.nn.Module) -> torch.nn.Module:
    """So that the user's own stays on its device, and in training mode."""
    try:
        return copy.deepcopy(module)
    except (RuntimeError, TypeError):  # it keeps a tensor from a forward pass, or a handle
        return module
