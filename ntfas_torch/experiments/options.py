"""The options of `conf/evaluate.yaml` beyond the scenario's, parsed and checked once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from ntfas_torch import schema
from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError
from ntfas_torch.options.receiver_config import ReceiverConfig, with_checkpoint
from ntfas_torch.options.values import snr_points
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds

MOST_FRAMES = schema.declared()["frames"].range.most


@dataclass(frozen=True)
class CaseOptions:
    """The options of one case. None stands for `auto`, `none` or `null`.

    Attributes:
        frames: the indices of this shard's frames.
        entries: the receivers to run.
        named: whether the user has chosen them, so that none may be left out.
    """

    snr_db: list[float]
    frames: range
    target_errors: int | None
    entries: dict[str, ReceiverConfig]
    named: bool
    checkpoint: str | None
    calibration: str | None
    depth: int | None
    design: str | None
    phase_bits: int | None
    code: Any
    code_rate: Any
    per_user: bool
    batch_size: int | None
    memory_mb: int | None
    detector: str = "optimal"

    @classmethod
    def parse(cls, options: Mapping[str, Any], joining: Collection[str] = ()) -> Self:
        """`joining` receivers are added to the default ones."""
        options = schema.checked(options)
        named = options["receivers"] is not None
        names = options["receivers" if named else "default_receivers"]
        names = [*(names if isinstance(names, list) else [names]), *(() if named else joining)]
        if not names:
            raise InputError("receivers is empty. Name one or more, as in receivers=[bals,fast].")
        catalog = options["catalog"]
        if not named and options["checkpoint"] is not None:
            names = _with_trained(names, options["checkpoint"], catalog)
        if "tracking" in joining and catalog.get("turbo", {}).get("base") == "auto":
            catalog = {**catalog, "turbo": catalog["turbo"] | {"base": "tracking"}}
        entries = {
            name: ReceiverConfig.parse(name, catalog[name])
            for name in (one_of("receiver", each, catalog) for each in names)
        }
        return cls(
            snr_db=snr_points(options["snr_db"], noise_free=True),
            frames=_own_frames(options),
            target_errors=options["target_errors"],
            entries=with_checkpoint(entries, options["checkpoint"]),
            named=named,
            checkpoint=options["checkpoint"],
            calibration=options.get("calibration"),
            depth=options["depth"],
            design=None if options["design"] == "none" else options["design"],
            phase_bits=options["phase_bits"],
            code=options.get("code"),
            code_rate=options.get("code_rate", 0.5),
            per_user=options.get("per_user", False),
            batch_size=_count(options, "batch_size"),
            memory_mb=_count(options, "memory_mb"),
            detector=options.get("detector", "optimal"),
        )


@dataclass(frozen=True)
class RunOptions:
    """The options that all cases of a run share."""

    workers: int | None
    plot_against: list[str]

    @classmethod
    def parse(cls, options: Mapping[str, Any], swept: Collection[str]) -> Self:
        against, choices = options["plot_against"], ["snr_db", "seconds", *swept]
        names = against if isinstance(against, list) else [against]
        workers = _count(options, "workers")
        return cls(workers, [one_of("plot_against", name, choices) for name in names])


def _with_trained(names: list[str], checkpoint: str, catalog: Collection[str]) -> list[str]:
    """The default receivers, led by the one that `checkpoint` is for if they lack it.

    The first receiver must apply to the system, and the others may be left out.
    """
    stored = read_trained(checkpoint)
    kind = checkpoint_kinds().get(stored.kind)
    trained = stored.recipe.name if kind is None else kind.catalog_name
    return [trained, *names] if trained in catalog and trained not in names else names


def _count(options: Mapping[str, Any], name: str) -> int | None:
    value = schema.check(name, options.get(name, "auto"))
    return None if value == "auto" else value


def _own_frames(options: Mapping[str, Any]) -> range:
    frames, shards, shard = options["frames"], options["shards"], options["shard"]
    if shard >= shards:
        raise InputError(
            f"shard={shard} does not exist: with shards={shards}, it runs from 0 to {shards - 1}."
        )
    if shards > frames:
        raise InputError(f"{frames} frames cannot be split into {shards} shards. Lower shards.")
    if shards > 1 and options["target_errors"] is not None:
        raise InputError(
            "Shards split a fixed number of frames, but with target_errors that number is not "
            "known in advance. Use one or the other."
        )
    return range(frames * shard // shards, frames * (shard + 1) // shards)
