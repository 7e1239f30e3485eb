"""The `model` options, and the untrained network that they describe."""

import copy
import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import nn

from ntfas_torch import schema
from ntfas_torch.bals.learned import PARTS
from ntfas_torch.checks import one_of, switch, whole_number
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.options.targets import DISPLAY_KEYS, build, locate, unwrapped
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds
from ntfas_torch.receivers.held_schedule import schedule_differences, schedule_holders, schedule_of
from ntfas_torch.receivers.recipe import build_part, is_own_part, remember

_STOCK_STARTS = ("algebraic", "free")


@dataclass(frozen=True)
class Model:
    """What is trained.

    Attributes:
        name: a kind of checkpoint, or an entry of the catalog.
        entry: the entry of the catalog, if a module of the user's is trained.
        init: "algebraic", "free", or "own" if it is one of `own_parts`.
        parts: the stock parts that are learned.
        own_parts: by role, the options that name the user's initializer, damping and prior.
    """

    name: str
    entry: dict[str, Any] | None
    init: str
    layers: int
    rounds: int
    parts: tuple[str, ...]
    learn_schedule: bool
    learn_calibration: bool
    own_parts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, model: Mapping[str, Any], catalog: Mapping[str, Any]) -> Self:
        ours = [name for name, kind in checkpoint_kinds().items() if not kind.training_job]
        for name in catalog.keys() & set(ours):
            raise OptionError(
                f"{name} is trained as the options of model say. Give a module of your own "
                "another name in the catalog."
            )
        name = one_of("model.receiver", model["receiver"], [*checkpoint_kinds(), *catalog])
        roles = {role: model.get(role) for role in ("init", "damping", "prior")}
        own = {role: part for role, part in roles.items() if is_own_part(role, unwrapped(part))}
        init = "own" if "init" in own else one_of("model.init", model["init"], _STOCK_STARTS)
        learn = {"calibration": False, **model["learn"]}
        calibration = switch("model.learn.calibration", learn["calibration"])
        # A few layers from a free start only work once they are trained, also for a calibration.
        usual = not calibration or init == "free"
        learn |= {part: usual for part in PARTS if learn[part] == "auto"}
        entry = catalog.get(name)
        return cls(
            name,
            entry and {key: value for key, value in entry.items() if key not in DISPLAY_KEYS},
            init,
            schema.check("model.layers", model["layers"], "train"),
            whole_number("model.rounds", model["rounds"], least=int(name == "refined")),
            tuple(part for part in PARTS if switch(f"model.learn.{part}", learn[part])),
            switch("model.learn.schedule", learn["schedule"]),
            calibration,
            own,
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of a user's module."""
        entry = self.entry or {}
        return {key: each for key, each in entry.items() if key not in ("_target_", "checkpoint")}


def build_network(model: Model, scenario: Scenario) -> nn.Module:
    """The network before training."""
    if model.entry is not None:
        network = _own_network(model, model.entry, scenario)
    else:
        network = _unrolled_network(model, scenario)
    if model.learn_schedule or model.learn_calibration:
        if not holders_of(network, scenario.schedule):
            raise InputError(
                f"A learned schedule or calibration cannot reach {model.name}. Let it hold one of "
                "our receivers, or keep the schedule as self.schedule and read it in forward."
            )
    elif not has_weights(network):
        raise InputError(
            "There is nothing to train. Switch on a part of model.learn, or give a module that "
            "has parameters."
        )
    return network


def has_weights(network: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in network.parameters())


def holders_of(network: nn.Module, schedule: Schedule) -> list[Any]:
    """The submodules of `network` that work with `schedule`."""
    parts = schedule_holders(network)
    return [part for part in parts if not schedule_differences(part.schedule, schedule)]


@contextmanager
def seeded(device: torch.device, *names: object) -> Iterator[None]:
    """Within the block, PyTorch's own random numbers, as in dropout, depend only on `names`."""
    seed = int.from_bytes(hashlib.sha256(repr(names).encode()).digest()[:7])
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


def _offered(scenario: Scenario) -> dict[str, Any]:
    """What a user's class is given, if it has an argument of that name."""
    return {
        "schedule": scenario.schedule,
        "system": scenario.system,
        "modulation": scenario.constellation,
    }


def _unrolled_network(model: Model, scenario: Scenario) -> nn.Module:
    options: dict[str, Any] = {"init": model.init, "layers": model.layers, "rounds": model.rounds}
    options |= {"learnable": list(model.parts), "symbols": scenario.system.symbols}
    options |= {"modulation": scenario.constellation, "precise_start": model.init == "algebraic"}
    offered = _offered(scenario) | {"layers": model.layers}
    for role, part in model.own_parts.items():
        options[role] = build_part(f"model.{role}", unwrapped(part), None, scenario.seed, **offered)
    receiver: Any = checkpoint_kinds()[model.name].untrained(scenario.schedule, **options)
    receiver.check_symbols(scenario.system.symbols)
    return receiver.train()


def _own_network(model: Model, entry: Mapping[str, Any], scenario: Scenario) -> nn.Module:
    name = f"catalog.{model.name}"
    target = locate(name, entry)

    def make(arguments: dict[str, Any]) -> nn.Module:
        with seeded(scenario.device, scenario.seed, "weights"):
            made = build(name, {"_target_": entry["_target_"], **arguments}, **_offered(scenario))
        if not isinstance(made, nn.Module):
            raise InputError(f"{name} must be a torch.nn.Module, and is a {type(made).__name__}.")
        if made is not target:
            remember(made, model.name, target, arguments)
            return made
        held = schedule_of(made)
        if held and (differences := schedule_differences(held, scenario.schedule)):
            raise InputError(
                f"The module was built for {held}, and the frames' schedule differs in "
                f"{' and '.join(differences)}. Give its class, or options that fit it."
            )
        return copy.deepcopy(made)  # the user's own module keeps its weights

    if entry.get("checkpoint") is None:
        return make(model.arguments).train()
    start = read_trained(str(entry["checkpoint"]))
    return start.load_into(start.recipe.build(target, model.arguments, make)).train()
