"""The record of an evaluation, `run.json`, parsed once into a run and its cases."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ntfas_torch import schema
from ntfas_torch.errors import InputError
from ntfas_torch.results.corrections import Computation, Correction, missed_corrections

_NOT_FINITE = {"Infinity": math.inf, "-Infinity": -math.inf}
_REQUIRED: Any = object()


@dataclass(frozen=True)
class Payload:
    """What all users together send in one frame. Without a code there are no words."""

    symbols: int
    bits: int
    words: int = 0
    information_bits: int = 0


@dataclass(frozen=True)
class FigureOptions:
    """Whether figures show the upper bounds of points without errors, and confidence bands."""

    bounds: bool = False
    bands: bool = False

    def updated(self, bounds: bool | None, bands: bool | None) -> "FigureOptions":
        """With those of the two that are given."""
        given = {"bounds": bounds, "bands": bands}
        return replace(self, **{name: on for name, on in given.items() if on is not None})


@dataclass(frozen=True, eq=False)
class CaseRecord(Mapping[str, Any]):
    """One case of a run. As a mapping, it is the stored entry.

    Attributes:
        swept: the options in which it differs from the other cases and jobs, as they were typed.
        chosen: the sizes that `auto` picked.
        varied: under `sweep_each`, the option to whose sweep it belongs.
        settings: every option that decides a frame's scores, by dotted name.
        payloads: what each receiver's frames carry. Frames with more pilots carry less data.
        caveats: by receiver, the effects that its model leaves out.
        gpu: the model of the GPU, on which the random frames depend. Format 1 does not store it.
    """

    swept: Mapping[str, Any]
    chosen: Mapping[str, int]
    varied: str | None
    settings: Mapping[str, Any]
    digests: Mapping[str, str]
    labels: Mapping[str, str]
    fixed_depth: tuple[str, ...]
    snr_db: tuple[float, ...]
    frames: range
    users: int
    seed: int
    device: str
    gpu: str | None
    payloads: Mapping[str, Payload]
    channel_uses: int
    caveats: Mapping[str, str]
    entry: Mapping[str, Any] = field(repr=False)

    def value(self, name: str) -> Any:
        """What an option was in this case, also if it was off or left to `auto`."""
        value = {**self.settings, **self.swept, **self.chosen}.get(name)
        return schema.off_value(name) if value is None else value

    def __getitem__(self, key: str) -> Any:
        return self.entry[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.entry)

    def __len__(self) -> int:
        return len(self.entry)


@dataclass(frozen=True)
class RunRecord:
    """One evaluation: shard `shard` of `shards`, which together have `frames` frames a point.

    Attributes:
        corrections: the names of those that the code had when the run was started.
    """

    cases: tuple[CaseRecord, ...]
    frames: int
    shard: int
    shards: int
    target_errors: int | None
    plot_against: tuple[str, ...]
    figures: FigureOptions
    corrections: tuple[str, ...] = ()

    def missed_corrections(self) -> list[Correction]:
        """The later corrections that would change some of its scores."""
        computations = (
            Computation(case.settings, receiver) for case in self.cases for receiver in case.labels
        )
        return missed_corrections(self.corrections, computations)


def parse_run(record: Mapping[str, Any] | RunRecord, source: object = "The record") -> RunRecord:
    """The content of a `run.json` of any format version, which came from `source`."""
    if isinstance(record, RunRecord):
        return record
    try:
        config = _take(record, "config", Mapping)
        figures = _take(config, "figures", Mapping, {})
        return RunRecord(
            tuple(map(parse_case, _take(record, "cases", list, of=Mapping))),
            frames=_count(config, "frames"),
            shard=_count(config, "shard", least=0),
            shards=_count(config, "shards"),
            target_errors=_count(config, "target_errors", default=None),
            plot_against=tuple(_take(record, "plot_against", list, of=str)),
            figures=FigureOptions(*(bool(figures.get(name)) for name in ("bounds", "bands"))),
            corrections=tuple(_take(record, "corrections", list, (), of=str)),
        )
    except InputError as error:
        raise InputError(f"{source} is damaged: {error} Copy it again, or rerun it.") from error


def parse_case(entry: Mapping[str, Any]) -> CaseRecord:
    """One entry of a record's `cases`."""
    if isinstance(entry, CaseRecord):
        return entry
    settings, labels = _take(entry, "settings", Mapping), _take(entry, "labels", Mapping, of=str)
    layouts = _take(entry, "layouts", Mapping, {}, of=Mapping)
    frames = _take(entry, "frames", list, of=int)
    snr_db = [_restored(value) for value in _take(entry, "snr_db", list)]
    if len(frames) != 2 or not all(isinstance(value, int | float) for value in snr_db):
        raise InputError("frames or snr_db does not hold the numbers that it should.")
    sizes = (_count(settings, f"system.{name}") for name in ("blocks", "slots", "symbols"))
    return CaseRecord(
        swept={name: _restored(value) for name, value in _take(entry, "swept", Mapping).items()},
        chosen=_take(entry, "chosen", Mapping, {}, of=int),
        varied=_take(entry, "varied", str, None),
        settings={name: _restored(value) for name, value in settings.items()},
        digests=_take(entry, "digests", Mapping, of=str),
        labels=labels,
        fixed_depth=tuple(_take(entry, "fixed_depth", list, of=str)),
        snr_db=tuple(map(float, snr_db)),
        frames=range(*frames),
        users=_count(settings, "system.users"),
        seed=_count(settings, "seed", least=0),
        device=_take(settings, "device", str),
        gpu=_take(entry, "gpu", str, None),
        payloads={name: _payload({**entry, **layouts.get(name, {})}) for name in labels},
        channel_uses=_count(entry, "channel_uses", default=None) or math.prod(sizes),
        caveats=_take(entry, "caveats", Mapping, {}, of=str),
        entry=entry,
    )


def as_json(value: Any) -> Any:
    """A copy in JSON's types. JSON has no infinity, so that becomes the text "Infinity"."""
    if isinstance(value, Mapping):
        return {str(key): as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return next((text for text, number in _NOT_FINITE.items() if number == value), "NaN")
    return value


def _restored(value: Any) -> Any:
    return _NOT_FINITE.get(value, value) if isinstance(value, str) else value


def _payload(entry: Mapping[str, Any]) -> Payload:
    return Payload(
        *(_count(entry, f"{name}_per_frame", least=0) for name in ("symbols", "bits")),
        *(_count(entry, f"{name}_per_frame", 0, 0) for name in ("words", "information_bits")),
    )


def _take(
    entry: Mapping[str, Any], key: str, kind: Any, default: Any = _REQUIRED, of: type = object
) -> Any:
    """`entry[key]`, if it is a `kind` whose members, if it has any, are all `of` one type."""
    value = entry.get(key)
    if value is None:
        if default is _REQUIRED:
            raise InputError(f"{key} is missing.")
        return default
    value = list(value) if isinstance(value, tuple) else value
    members = value.values() if isinstance(value, Mapping) else value if kind is list else ()
    if not isinstance(value, kind) or not all(isinstance(each, of) for each in members):
        raise InputError(f"{key} cannot be {value!r:.60}.")
    return value


def _count(entry: Mapping[str, Any], key: str, least: int = 1, default: Any = _REQUIRED) -> Any:
    value = _take(entry, key, int | float, default)  # frames=1e4 is stored as it was typed
    if value is not None and not (value >= least and value % 1 == 0):
        raise InputError(f"{key} cannot be {value!r}.")
    return None if value is None else int(value)
