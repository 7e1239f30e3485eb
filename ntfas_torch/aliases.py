"""Where the modules and names of earlier releases are today.

A line `"old.module": "new.module"` moves a whole module. A line `"module:Old": "home:New"` moves or
renames one name, where `module` is today's path and `:New` may be left out if the name is the same.
Lines may form a chain, so a second move needs one more line and changes no earlier one.
"""

import sys
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType
from typing import Any

_MOVED = {
    "bals.iteration:Iterate": "bals.iteration:State",
    "bals.iteration:Iteration": "legacy.iteration",
    "bals.iteration:Observed": "legacy.iteration",
    "bals.starts:given_start": "legacy.iteration",
    "analysis": "metrics",
    "analysis.bounds": "metrics.bounds",
    "analysis.causes": "metrics.causes",
    "analysis.demapper": "solvers.turbo.soft_bits",
    "analysis.diagnosis": "metrics.fit_report",
    "analysis.fisher": "metrics.fisher",
    "analysis.intervals": "metrics.intervals",
    "analysis.metrics": "metrics.scores",
    "bals.least_squares:Updates": "bals.least_squares:LeastSquares",
    "cli.evaluate:MOST_CASES": "experiments.sweep_points",
    "cli.known_options:CONF": "options.defaults",
    "cli.known_options:check_names": "options.defaults",
    "experiments.case:DISPLAY_KEYS": "options.targets",
    "experiments.case:Entrant": "experiments.method_setup",
    "experiments.case:MOST_FRAMES": "experiments.options",
    "experiments.catalog": "options.catalog",
    "experiments.contenders": "experiments.methods",
    "experiments.decode": "decoding.run",
    "experiments.decode_summary": "decoding.summary",
    "experiments.entrants": "experiments.method_setup",
    "experiments.figures": "results.plotting.figures",
    "experiments.merge": "results.merge",
    "experiments.method_setup:Entrant": "experiments.method_setup:ConfiguredMethod",
    "experiments.method_setup:build_entrants": "experiments.method_setup:build_methods",
    "experiments.methods:Contender": "experiments.methods:Method",
    "experiments.methods:Trial": "experiments.methods:FrameBatch",
    "experiments.monte_carlo:STOPPING_STRIDE": "results.progress",
    "experiments.pace": "experiments.scheduler",
    "experiments.remarks": "experiments.preflight",
    "experiments.report": "results.report",
    "experiments.results": "results.rows",
    "experiments.run:publish": "results.publish",
    "experiments.scoring:FIELDS": "legacy.metric_tables",
    "experiments.scoring:rate": "experiments.rate",
    "experiments.store": "results.store",
    "experiments.sweep": "experiments.monte_carlo",
    "experiments.sweep_points:Variant": "experiments.sweep_points:SweepPoint",
    "experiments.variants": "experiments.sweep_points",
    "io.channel_guesses": "io.guessing.channels",
    "io.checkpoint": "receivers.checkpoint",
    "io.figure": "results.plotting.canvas",
    "io.folder": "results.folder",
    "io.formats": "io.containers.formats",
    "io.frame_guesses": "io.guessing.frames",
    "io.guessing.channels:mends": "io.guessing.channels:fixes",
    "io.guessing.frames:mends": "io.guessing.frames:fixes",
    "io.hdf5_worker": "io.containers.hdf5_worker",
    "io.layout:Fit": "io.layout:AxisMatch",
    "io.likelihood": "io.guessing.ranking",
    "io.mat5": "io.containers.mat5",
    "io.mat73": "io.containers.mat73",
    "io.npz": "io.containers.npz",
    "io.offers": "io.guessing.suggestions",
    "io.search": "io.guessing.search",
    "io.table": "results.table",
    "io.variable": "io.containers.variable",
    "metrics.demapper": "solvers.turbo.soft_bits",
    "metrics.diagnosis": "metrics.fit_report",  # for `from ntfas_torch.analysis import diagnosis`
    "metrics.fit_report:Fit": "metrics.fit_report:FitReport",
    "metrics.fit_report:Statistics": "legacy.fit_statistics",
    "metrics.fit_report:fit_statistics": "legacy.fit_statistics",
    "metrics.metrics": "metrics.scores",  # for `from ntfas_torch.analysis import metrics`
    "model.frames:simulate": "options.simulate",
    "model.schedule:Transmission": "model.protocol:Protocol",
    "model.sizing:Conditions": "model.sizing:SizingContext",
    "options.entries": "options.receiver_config",
    "options.given": "options.object_option",
    "options.known": "options.defaults",
    "options.object_option:Given": "options.object_option:ObjectOption",
    "options.receiver_config:Entry": "options.receiver_config:ReceiverConfig",
    "options.targets:target_file": "legacy.checkpoints",
    "probes": "selftest",
    "probes.finding": "selftest.finding",
    "probes.frames": "selftest.frames",
    "probes.receivers": "selftest.receivers",
    "probes.suite": "selftest.suite",
    "receivers.alphabet": "solvers.em.alphabet",
    "receivers.cache": "bals.cache",
    "receivers.call:BUILT_IN": "legacy.receiver_call",
    "receivers.call:Result": "legacy.receiver_call",
    "receivers.call:call_receiver": "legacy.receiver_call",
    "receivers.call:has_fixed_depth": "receivers.facts",
    "receivers.checkpoint:KINDS": "legacy.checkpoints",
    "receivers.checkpoint:Trained": "receivers.checkpoint:Checkpoint",
    "receivers.checkpoint:plain_values": "legacy.checkpoints",
    "receivers.extension": "solvers.extension",
    "receivers.first_stage": "bals.first_stage",
    "receivers.learned": "bals.learned",
    "receivers.loop": "bals.loop",
    "receivers.parafac": "bals.parafac",
    "receivers.reference": "bals.reference",
    "receivers.restarts": "bals.restarts",
    "receivers.separation": "bals.second_stage",
    "receivers.starts": "bals.starts",
    "receivers.trilinear_updates": "solvers.trilinear",
    "receivers.updates": "bals.least_squares",
    "results.canvas": "results.plotting.canvas",
    "results.charts": "results.plotting.charts",
    "results.columns:CODED_COLUMNS": "legacy.metric_tables",
    "results.drawing": "results.plotting.drawing",
    "results.figures": "results.plotting.figures",
    "results.legend": "results.plotting.legend",
    "results.looks": "results.plotting.styles",
    "results.plot_table": "results.plotting.plot_table",
    "results.plotting.charts:METRICS": "legacy.metric_tables:DRAWN_METRICS",
    "results.plotting.styles:marker_turns": "legacy.metric_tables",
    "results.wording": "results.plotting.labels",
    "results.x_axis": "results.plotting.x_axis",
    "solvers.acquisition": "solvers.tracking.acquisition",
    "solvers.alphabet": "solvers.em.alphabet",
    "solvers.alphabet_fit": "solvers.em.modulation_check",
    "solvers.cache": "bals.cache",
    "solvers.code_aided": "solvers.turbo.decoding",
    "solvers.code_search": "solvers.tracking.offset_search",
    "solvers.em.step:Known": "solvers.em.step:EMData",
    "solvers.em.step:Round": "solvers.em.step:EMState",
    "solvers.em.step:Rounds": "solvers.em.step:EMStep",
    "solvers.first_stage": "bals.first_stage",
    "solvers.iteration": "bals.iteration",
    "solvers.learned": "bals.learned",
    "solvers.loop": "bals.loop",
    "solvers.motion": "solvers.tracking.motion",
    "solvers.parafac": "bals.parafac",
    "solvers.problem": "bals.problem",
    "solvers.reference": "bals.reference",
    "solvers.restarts": "bals.restarts",
    "solvers.rounds": "solvers.em.step",
    "solvers.separation": "bals.second_stage",
    "solvers.soft_bits": "solvers.turbo.soft_bits",
    "solvers.starts": "bals.starts",
    "solvers.track": "solvers.tracking.channel_fit",
    "solvers.track_rounds": "solvers.tracking.em",
    "solvers.track_updates": "solvers.tracking.updates",
    "solvers.tracking.acquisition:turn": "solvers.tracking.acquisition:rotation",
    "solvers.tracking.em:Fit": "solvers.tracking.em:TrackState",
    "solvers.tracking.offset_search:resolvable_offset": "model.offset_ambiguity",
    "solvers.trilinear_updates": "solvers.trilinear",
    "solvers.turbo.decoding:Heard": "solvers.turbo.decoding:DetectedSymbols",
    "solvers.updates": "bals.least_squares",
}
ALIASES = {f"ntfas_torch.{old}": f"ntfas_torch.{new}" for old, new in _MOVED.items()}
_RENAMED = {
    "experiments.case:Case": {"entrants": "methods", "trial": "batch"},
    "experiments.method_setup:ConfiguredMethod": {"contender": "method"},
    "experiments.rate:rate": {"entrant": "configured", "trial": "batch"},
    "experiments.scoring:score_batch": {"trial": "batch"},
    "experiments.scoring:score_outcome": {"trial": "batch"},
    "io.guessing.suggestions:Reader": {"mends": "fixes"},
    "solvers.em.alphabet:Alphabet": {"turns": "rotations", "mean_turn": "mean_rotation"},
    **{
        f"solvers.turbo.decoding:CodeAid.{method}": {"heard": "detected"}
        for method in ("unknown", "decode", "search", "expected_symbols")
    },
}
RENAMED = {f"ntfas_torch.{owner}": names for owner, names in _RENAMED.items()}
"""Arguments and attributes that have a new name, by the function, method or class that has them."""
_WITH_MOVED_NAMES = {old.partition(":")[0] for old in (*ALIASES, *RENAMED) if ":" in old}


def current_home(module: str, name: str = "") -> tuple[str, str]:
    """Today's module and name for those of any release."""
    while new := ALIASES.get(f"{module}:{name}") or ALIASES.get(module):
        module, _, renamed = new.partition(":")
        name = renamed or name
    return module, name


def moved_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that is still there, but has handed a name to another."""

    def find(name: str) -> Any:
        if f"{module}:{name}" not in ALIASES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, attribute = current_home(module, name)
        return getattr(import_module(home), attribute)

    return find


def _with_old_names(owner: Any, renamed: dict[str, str]) -> Any:
    """The function or class, which now also answers to the old names."""
    if isinstance(owner, type):
        for old, new in renamed.items():
            setattr(owner, old, property(attrgetter(new)))
        owner.__init__ = _with_old_names(owner.__init__, renamed)  # type: ignore[misc]
        return owner

    @wraps(owner)
    def call(*arguments: Any, **keywords: Any) -> Any:
        old = {renamed[name]: keywords.pop(name) for name in renamed.keys() & keywords}
        return owner(*arguments, **keywords | old)

    return call


def with_current_targets(options: Any) -> Any:
    """A copy of nested options in which every `_target_` has today's path."""
    if isinstance(options, list):
        return [with_current_targets(each) for each in options]
    if not isinstance(options, dict):
        return options
    current = {key: with_current_targets(value) for key, value in options.items()}
    for key, value in current.items():
        if str(key).endswith("_target_") and str(value).startswith("ntfas_torch."):
            module, _, name = value.rpartition(".")
            current[key] = ".".join(current_home(module, name))
    return current


class AliasFinder(MetaPathFinder, Loader):
    """Serves `import`, `pickle` and `_target_` alike."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in ALIASES:
            return ModuleSpec(fullname, self)
        spec = PathFinder.find_spec(fullname, path) if fullname in _WITH_MOVED_NAMES else None
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _MovedNamesLoader(fullname, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever stands in sys.modules after this call.
        sys.modules[module.__name__] = import_module(current_home(module.__name__)[0])


class _MovedNamesLoader(SourceFileLoader):
    """Adds the old names to a module, so that its own source need not mention them."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)
        super().exec_module(module)
        for key, renamed in RENAMED.items():
            home, _, path = key.partition(":")
            if home == module.__name__:
                *classes, name = path.split(".")
                holder = reduce(getattr, classes, module)
                setattr(holder, name, _with_old_names(getattr(holder, name), renamed))
