"""An entry of the catalog, parsed, and the receiver that it names."""

import inspect
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch

from ntfas_torch.bals.parts import Damping, Initializer, Prior
from ntfas_torch.checks import one_of, switch, whole_number
from ntfas_torch.errors import InputError, OptionError, Suggestion, with_suggestions
from ntfas_torch.model.channels import Channel
from ntfas_torch.options.catalog import schedule_for, tell_of_training
from ntfas_torch.options.targets import (
    DISPLAY_KEYS,
    WithScenario,
    build,
    digest,
    digests,
    locate,
    unwrapped,
)
from ntfas_torch.options.values import flatten
from ntfas_torch.receivers.checkpoint import OWN, Checkpoint, read_trained
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds
from ntfas_torch.receivers.facts import is_built_in
from ntfas_torch.receivers.recipe import ROLES, build_part, class_digest, copy_of, is_own_part

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReceiverConfig:
    """`catalog.<name>`.

    Attributes:
        call: its `_target_` and the arguments for it.
        label: its name in figures.
        sounded_ports_only: whether link design keeps to the ports that were sounded.
        frame_references: its own R, if its frames differ in that from the others'.
        settings: all that decides its scores, by dotted name.
        shortest_frame: whether its frames are the shortest that pilots need, and carry no data.
    """

    name: str
    call: dict[str, Any]
    label: str
    sounded_ports_only: bool
    frame_references: int | None
    settings: dict[str, Any]
    shortest_frame: bool = False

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
            switch("shortest_frame", entry.get("shortest_frame") or False),
        )

    @property
    def target(self) -> Any:
        return locate(f"catalog.{self.name}", self.call)

    @property
    def checkpoint(self) -> str | None:
        return self.call.get("checkpoint")

    @cached_property
    def weights(self) -> Checkpoint | None:
        """The checkpoint to load into the built module, unless its target reads the file itself."""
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
        # A target with **keywords may read a file of its own kind, but not one of ntfas-train.
        return any(each.kind == each.VAR_KEYWORD for each in parameters) and not _is_ours(
            self.checkpoint
        )

    @property
    def _is_the_packages(self) -> bool:
        """Whether its target is a class or function of this package."""
        return (getattr(self.target, "__module__", None) or "").startswith("ntfas_torch.")

    @property
    def _parts(self) -> dict[str, Any]:
        """The options that name the user's parts for one of the package's receivers."""
        roles = [role for role in ROLES if role in self.call and self._is_the_packages]
        return {role: self.call[role] for role in roles if _names_part(role, self.call[role])}

    def is_made_for(self, stored: Checkpoint) -> bool:
        """Whether it is the package's entry for checkpoints of this kind, or a copy of that."""
        kind = checkpoint_kinds().get(stored.kind)
        names = self.name, getattr(self.target, "__name__", None)
        return kind is not None and (kind.catalog_name in names or self.target is kind.receiver)

    def changed(self, **arguments: Any) -> Self:
        """The same entry with these arguments."""
        settings = self.settings | flatten(arguments, f"catalog.{self.name}.")
        return replace(self, call=self.call | arguments, settings=settings)

    def digests(self) -> dict[str, str]:
        found = digests(f"catalog.{self.name}", self.call)
        for role, part in self._parts.items():
            found |= digests(f"catalog.{self.name}.{role}", part, names_code=True)
        if self.checkpoint:
            found[f"catalog.{self.name}.checkpoint"] = digest(self.checkpoint)
        return found

    def build(self, device: torch.device, channel: Channel | None = None, **offered: Any) -> Any:
        """What it names, on `device`. A module without an argument `checkpoint` gets its weights.

        `channel` is that of simulated frames. No receiver is given it.
        """
        name, target, stored = f"catalog.{self.name}", self.target, self.weights
        arguments = {key: each for key, each in self.call.items() if key != "_target_"}
        if "checkpoint" in arguments and not self._takes_checkpoint:
            del arguments["checkpoint"]
        elif self.checkpoint and self._is_the_packages:
            self._check_kind(read_trained(self.checkpoint), is_simulated=channel is not None)
        if stored is not None:
            offered["schedule"] = schedule_for(
                stored, offered["schedule"], offered["system"], channel
            )
        if isinstance(target, WithScenario):
            offered |= {"channel": channel, "entry_name": self.name}
        else:
            facts = {key: offered.get(key) for key in ("schedule", "system", "modulation")}
            facts["layers"] = arguments.get("layers")
            for role, part in self._parts.items():
                arguments[role] = build_part(f"{name}.{role}", unwrapped(part), None, 0, **facts)

        def make(arguments: dict[str, Any]) -> Any:
            return build(name, {"_target_": self.call["_target_"], **arguments}, **offered)

        if stored is None or self._is_the_packages:
            made = make(arguments)
        else:
            made = stored.recipe.build(target, arguments, make)
        for role, part in ("init", Initializer), ("damping", Damping), ("prior", Prior):
            if isinstance(made, part):
                raise OptionError(
                    f"{type(made).__name__} is a part of a receiver, and cannot run alone. Give "
                    f"it as catalog.unrolled.{role}, or as model.{role} for training."
                )
        if not callable(made):
            raise OptionError("A receiver is called as receiver(received, reference).")
        if isinstance(made, torch.nn.Module):
            if made is target:
                made = copy_of(made)
            elif not self.checkpoint and not isinstance(target, WithScenario):
                self._tell_if_untrained(made)
            made = made.to(device).eval()
        if stored is not None:
            stored.load_into(made)
            tell_of_training(stored, str(self.checkpoint), offered["system"], channel)
        return made

    def _check_kind(self, stored: Checkpoint, is_simulated: bool) -> None:
        kind = checkpoint_kinds().get(stored.kind)
        if kind is not None and not self.is_made_for(stored):
            right = kind.catalog_name
            fix = Suggestion({"receivers": [right]} if is_simulated else {"receiver": right})
            message = f"{stored.path} was trained for the receiver {right}, not for {self.name}."
            raise InputError(with_suggestions(message, [fix]))

    def _tell_if_untrained(self, made: torch.nn.Module) -> None:
        if any(weight.requires_grad for weight in made.parameters()):
            log.info(
                f"{self.name} has trainable weights, but no checkpoint. It runs untrained, unless "
                "its own code loads weights. To evaluate what ntfas-train has learned, add "
                "checkpoint=FILE."
            )


def with_checkpoint(
    entries: Mapping[str, ReceiverConfig], checkpoint: str | None
) -> dict[str, ReceiverConfig]:
    """The entries, with `checkpoint` handed to the receiver that it was trained for.

    A user's module also gets the plain arguments that it was trained with, unless they are given.
    """
    entries = dict(entries) if checkpoint is None else _with_owner(dict(entries), checkpoint)
    for name, entry in entries.items():
        if entry.weights is not None and not isinstance(entry.target, torch.nn.Module):
            missing = entry.weights.recipe.missing_arguments(entry.target, entry.call)
            if entry._is_the_packages:  # which would import a dotted name
                missing = {k: v for k, v in missing.items() if not (type(v) is str and "." in v)}
            entries[name] = entry.changed(**missing)
    return entries


def unused_checkpoint(checkpoint: str, option: str, listed: Collection[str] = ()) -> InputError:
    """The error for a checkpoint that no receiver takes. `option` is the one that names them."""
    message = "checkpoint is given, but no receiver uses it."
    if (kind := checkpoint_kinds().get(read_trained(checkpoint).kind)) is None:
        return InputError(
            f"{message} It holds a module of your own, so name that as "
            f"+catalog.mine._target_=FILE.py:Class, and give mine in {option}."
        )
    names = kind.catalog_name if option == "receiver" else [*listed, kind.catalog_name]
    message += f" Add {kind.catalog_name}, which it was trained for."
    return InputError(with_suggestions(message, [Suggestion({option: names})]))


def _with_owner(entries: dict[str, ReceiverConfig], checkpoint: str) -> dict[str, ReceiverConfig]:
    stored = read_trained(checkpoint)
    readers = [entry for entry in entries.values() if entry.checkpoint == checkpoint]
    stock = [entry for entry in readers if entry._is_the_packages and entry._takes_checkpoint]
    is_named = len(stock) < len(readers)  # the user has given it to an entry of their own
    owner = None if is_named else _owner(stored, list(entries.values()), checkpoint)
    if owner is not None:
        entries[owner.name] = owner.changed(checkpoint=checkpoint)
    fitting = [entry for entry in stock if owner is None and entry.is_made_for(stored)]
    if owner or is_named or fitting:  # otherwise, the stock receivers say why they refuse it
        for entry in (entry for entry in stock if entry not in fitting):
            entries[entry.name] = entry.changed(checkpoint=None)
    return entries


def _owner(
    stored: Checkpoint, entries: list[ReceiverConfig], checkpoint: str
) -> ReceiverConfig | None:
    """The user's entry that the checkpoint was trained for: by its class, or else by its name."""
    if (source := stored.source) is None:
        return None
    free = [entry for entry in entries if entry.checkpoint is None]
    own = [entry for entry in free if not is_built_in(entry.target)]
    # The package's own class, such as BALSReceiver, also stands behind bals and fast.
    named = [entry for entry in free if entry.name == source.name]
    found = [each for each in (*named, *own) if class_digest(each.target) == source.class_digest]
    if not found and stored.kind == OWN:
        modules = [entry for entry in own if _is_module(entry.target)]
        found = modules or [entry for entry in own if not inspect.isclass(entry.target)]
    found = [entry for entry in named if entry in found] or found
    if len(found) > 1:
        fixes = [Suggestion({f"++catalog.{each.name}.checkpoint": checkpoint}) for each in found]
        names = " or ".join(entry.name for entry in found)
        message = f"{checkpoint} could belong to {names}. Say which one it was trained for."
        raise InputError(with_suggestions(message, fixes))
    return found[0] if found else None


def _is_module(target: Any) -> bool:
    return issubclass(target if inspect.isclass(target) else type(target), torch.nn.Module)


def _names_part(role: str, option: Any) -> bool:
    return is_own_part(role, unwrapped(option))


def _is_ours(checkpoint: str | None) -> bool:
    try:
        return checkpoint is not None and read_trained(checkpoint).source is not None
    except InputError:
        return False
