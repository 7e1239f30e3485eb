"""The paths under which earlier releases had a module, or a `module:name`."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "cli.known_options:CONF": "options.known",
    "cli.known_options:check_names": "options.known",
    "cli.evaluate:MOST_CASES": "experiments.variants",
    "experiments.case:DISPLAY_KEYS": "options.targets",
    "experiments.case:MOST_FRAMES": "experiments.options",
    "experiments.run:publish": "results.publish",
    "experiments.sweep:STOPPING_STRIDE": "results.progress",
    "experiments.catalog": "options.catalog",
    "experiments.decode": "decoding.run",
    "experiments.decode_summary": "decoding.summary",
    "experiments.figures": "results.figures",
    "experiments.merge": "results.merge",
    "experiments.report": "results.report",
    "experiments.results": "results.rows",
    "experiments.store": "results.store",
    "io.checkpoint": "receivers.checkpoint",
    "io.figure": "results.canvas",
    "io.folder": "results.folder",
    "io.formats": "io.containers.formats",
    "io.hdf5_worker": "io.containers.hdf5_worker",
    "io.mat5": "io.containers.mat5",
    "io.mat73": "io.containers.mat73",
    "io.npz": "io.containers.npz",
    "io.table": "results.table",
    "io.variable": "io.containers.variable",
    "model.frames:simulate": "options.simulate",
    "receivers.alphabet": "solvers.alphabet",
    "receivers.cache": "solvers.cache",
    "receivers.extension": "solvers.extension",
    "receivers.first_stage": "solvers.first_stage",
    "receivers.learned": "solvers.learned",
    "receivers.loop": "solvers.loop",
    "receivers.parafac": "solvers.parafac",
    "receivers.reference": "solvers.reference",
    "receivers.restarts": "solvers.restarts",
    "receivers.separation": "solvers.separation",
    "receivers.starts": "solvers.starts",
    "receivers.trilinear_updates": "solvers.trilinear_updates",
    "receivers.updates": "solvers.updates",
}
ALIASES = {f"ntfas_torch.{old}": f"ntfas_torch.{new}" for old, new in _MOVED.items()}


def moved_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that is still there, but has handed a name to another."""

    def find(name: str) -> Any:
        if f"{module}:{name}" not in ALIASES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, attribute = ALIASES[f"{module}:{name}"].partition(":")
        return getattr(import_module(home), attribute or name)

    return find


def with_current_targets(options: Any) -> Any:
    """A copy of nested options in which every `_target_` has today's module path."""
    if isinstance(options, list):
        return [with_current_targets(each) for each in options]
    if not isinstance(options, dict):
        return options
    current = {key: with_current_targets(value) for key, value in options.items()}
    for key, value in current.items():
        if str(key).endswith("_target_") and isinstance(value, str):
            module, dot, name = value.rpartition(".")
            current[key] = ALIASES.get(module, module) + dot + name
    return current


class AliasFinder(MetaPathFinder, Loader):
    """Serves `import`, `pickle` and `_target_` alike."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in ALIASES else None

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever stands in sys.modules after this call.
        sys.modules[module.__name__] = import_module(ALIASES[module.__name__])
