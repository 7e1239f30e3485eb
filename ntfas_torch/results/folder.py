"""A run's folder: one run at a time, and never another run's files overwritten."""

import json
import logging
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ntfas_torch import __version__
from ntfas_torch.aliases import with_current_targets
from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import make_folder, write_text
from ntfas_torch.options.object_option import UNCERTAIN, extends_digest
from ntfas_torch.results.corrections import (
    CORRECTIONS,
    Computation,
    describe_outdated,
    missed_corrections,
)
from ntfas_torch.results.lock import locked
from ntfas_torch.results.record import as_json, parse_run

RECORD = "run.json"
FORMAT_VERSION = 3
_MOST_LISTED = 5

log = logging.getLogger(__name__)


@contextmanager
def claim_folder(
    folder: Path, record: Mapping[str, Any], products: Iterable[str]
) -> Iterator[bool]:
    """Hold `folder` for the run that `record` describes, and yield whether it is being resumed.

    `record["identity"]` is a flat mapping of all that decides the results. `products` are the
    patterns of the files that the run will write.
    """
    make_folder(folder)
    with locked(folder):
        resuming = (folder / RECORD).exists()
        if resuming:
            _check_same_run(folder, with_current_targets(as_json(record)))
        else:
            refuse_to_overwrite(folder, products)
            stamped = {"format_version": FORMAT_VERSION, **as_json(record), "versions": _versions()}
            stamped["corrections"] = [correction.name for correction in CORRECTIONS]
            write_text(folder / RECORD, json.dumps(stamped, indent=1, ensure_ascii=False) + "\n")
        yield resuming


def refuse_to_overwrite(folder: Path, patterns: Iterable[str]) -> None:
    """Raise if `folder` holds a file that matches one of `patterns`."""
    for pattern in patterns:
        for path in folder.glob(pattern):
            raise InputError(f"{path} exists, and would be overwritten. Choose another output.")


def read_record(folder: Path) -> dict[str, Any]:
    """The record of the run in `folder`."""
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
        newer = record["format_version"] > FORMAT_VERSION
        if not newer:
            record["command"], record["identity"].keys()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or not the record of a run. Use another folder."
        ) from error
    if newer:
        raise InputError(
            f"{path} has format version {record['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ntfas-torch."
        )
    return with_current_targets(record)


def _check_same_run(folder: Path, record: Mapping[str, Any]) -> None:
    stored = read_record(folder)
    if stored["command"] != record["command"]:
        raise InputError(f"{folder} holds a run of ntfas-{stored['command']}. Use another output.")
    old, new = as_json(stored["identity"]), record["identity"]
    gpus = {key: new[key] for key in new if key.rpartition(" ")[2] == "gpu" and new[key]}
    unnamed = {} if stored["format_version"] > 1 else gpus  # version 1 has no model of GPU
    old = unnamed | old
    changed = [key for key in {**new, **old} if old.get(key) != new.get(key)]
    unproven = [key for key in changed if extends_digest(old.get(key), new.get(key))]
    changed = [key for key in changed if key not in unproven]
    changes = [f"{key} was {old.get(key)} and is now {new.get(key)}" for key in changed]
    if changed and _differ_only_by_auto(changed, stored, record):
        raise InputError(
            f"The run in {folder} was started by a release in which auto chose other sizes: "
            f"{changes[0]}. The present choice works better, so run again with another output. "
            "To finish the old run, give its sizes as numbers."
        )
    if changed:
        raise InputError(
            f"{folder} holds a run with another config: {'; '.join(changes[:_MOST_LISTED])}. "
            "Choose another output, or repeat that run's options to carry on with it."
        )
    _check_corrections(folder, stored)
    _check_own_code(folder, new, unproven)
    for model in set(unnamed.values()):
        log.warning(
            f"The run in {folder} does not say which GPU it used. Unless that was a {model} too, "
            "the frames from here on differ from those that an unbroken run would have drawn."
        )


def _check_own_code(folder: Path, identity: Mapping[str, Any], unproven: list[str]) -> None:
    """Refuse an object that cannot be compared. Warn of what a release recorded only in part."""
    for key, value in identity.items():
        if " with digest " in str(value) and value.endswith(UNCERTAIN):
            raise InputError(
                f"{folder} holds an earlier run, and ntfas_torch cannot tell whether {key} is "
                "still the same. It holds a random generator, or something that cannot be read, "
                "such as an open file or a lock. Choose another output, or open the stored results "
                "with load_results. To make such a run resumable, name the class as file.py:Class "
                "with plain arguments, and take any random numbers from draws."
            )
    if unproven:
        log.warning(
            f"The run in {folder} was started by a release that recorded only a part of "
            f"{', '.join(unproven)}, without private attributes, helper functions or imported "
            "files. That part is unchanged. If you have changed any of the rest, run again with "
            "another output."
        )


def _differ_only_by_auto(
    changed: Iterable[str], stored: Mapping[str, Any], record: Mapping[str, Any]
) -> bool:
    """Whether two runs differ only in sizes that both left to `auto`, and so in the schedule."""
    old, new = (each.get("config", {}).get("system", {}) for each in (stored, record))
    automatic = {f"system.{size}" for size in new if old.get(size) == new[size] == "auto"}
    options = {key.rpartition(" ")[2] for key in changed} - {"schedule"}
    return bool(options) and options <= automatic


def _check_corrections(folder: Path, stored: Mapping[str, Any]) -> None:
    """Refuse to add corrected results to uncorrected ones, or warn if they may mix."""
    if "cases" in stored:
        missed = parse_run(stored, folder / RECORD).missed_corrections()
        what_is_kept = "ntfas-report and load_results still open its results"
    else:
        applied = stored.get("corrections") or ()
        missed = missed_corrections(applied, [Computation(stored["identity"])])
        what_is_kept = "its checkpoints still load"
    if decisive := [correction for correction in missed if not correction.may_mix]:
        raise InputError(
            f"{describe_outdated(folder, decisive)} Carrying on would mix wrong numbers with "
            "corrected ones, so run again with another output. The folder is left as it is, and "
            f"{what_is_kept}."
        )
    if missed:
        log.warning(
            f"{describe_outdated(folder, missed)} It carries on with the corrected code. For "
            "results that are corrected throughout, run again with another output."
        )


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy")}
    return {"ntfas-torch": __version__, "python": platform.python_version(), **libraries}
