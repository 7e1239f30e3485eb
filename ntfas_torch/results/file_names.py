"""Short names for the files in a sweep, such as "4 layers" in place of a checkpoint's path."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.options.targets import digest
from ntfas_torch.receivers.checkpoint import ENTRY, read_checkpoint
from ntfas_torch.results.columns import swept_columns
from ntfas_torch.results.folder import RECORD, read_record
from ntfas_torch.results.table import Row, as_text

FileNames = Mapping[str, Mapping[str, str]]
"""The short name for each path, by the column and then by the text of the cell."""

_FILE_OPTIONS = ("checkpoint", "calibration", "path")
_MOST_FACTS = 3
_PHRASES = {
    "model.receiver": "{}",
    "model.init": "{} start",
    "model.layers": "{} layers",
    "model.rounds": "{} rounds",
    "loss": "{} loss",
    "steps": "{} steps",
    "snr_db": "trained at {} dB",
    "channel": "trained on {}",
}


def file_names(rows: Sequence[Row], digests: Collection[str]) -> FileNames:
    """The names for each column of paths. A checkpoint is only read if it has one of `digests`."""
    names = {}
    for column in swept_columns(rows):
        values = {as_text(row.get(column)): row.get(column) for row in rows}
        option = column.rpartition(".")[2]
        if option in _FILE_OPTIONS or (option != "label" and any(map(_is_path, values.values()))):
            paths = {text: value for text, value in values.items() if text}
            own = _by_content(list(paths), digests) if option == "checkpoint" else None
            names[column] = own or _by_path(paths)
            names[column] |= {"": "shipped weights"} if option == "checkpoint" else {}
    return names


def with_names(rows: Sequence[Row], names: FileNames) -> list[Row]:
    """The rows with those names in place of the paths."""
    return [
        {**row, **{name: own.get(as_text(row[name]), row[name]) for name, own in names.items()}}
        for row in rows
    ]


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and re.search(r"[/\\].*\.\w", value) is not None


def _by_path(paths: Mapping[str, Any]) -> dict[str, str]:
    """The paths without the folders, the file name and the suffix that all of them share."""
    parts = {
        text: re.split(r"[/\\]+", "/".join(map(str, path)) if isinstance(path, list) else text)
        for text, path in paths.items()
    }
    shared = set.intersection(*map(set, parts.values())) if parts else set()
    bare = {
        text: [part for part in own if part not in shared] or own[-1:]
        for text, own in parts.items()
    }
    # Also drop the job number of a multirun's folder, and the file's suffix.
    trimmed = {
        text: [re.sub(r"^\d+_(?=.*=)|\.(ckpt|mat|npz|npy|pt|txt)$", "", part) for part in own]
        for text, own in bare.items()
    }
    for candidate in (trimmed, bare):
        names = {text: "/".join(own) for text, own in candidate.items()}
        if len(set(names.values())) == len(names):
            return names
    return {text: text for text in paths}


def _by_content(paths: Sequence[str], digests: Collection[str]) -> dict[str, str] | None:
    """Names made of the options in which the checkpoints differ, or None if that is impossible."""
    facts = [_facts(expand_home(path), digests) for path in paths]
    if len(paths) < 2:
        return None
    known = [name for name in facts[0] if all(name in own for own in facts)]
    differing = [name for name in known if len({as_text(own[name]) for own in facts}) > 1]
    names = [", ".join(_phrase(name, own[name]) for name in differing) for own in facts]
    if len(differing) > _MOST_FACTS or len(set(names)) < len(names):
        return None
    return dict(zip(paths, names, strict=True))


def _facts(path: Path, digests: Collection[str]) -> dict[str, Any]:
    """The options of a checkpoint and of its training. Empty if the file is missing or changed."""
    try:
        if not path.is_file() or digest(path) not in digests:
            return {}
        entry = read_checkpoint(path)[ENTRY]
        facts = {"model.receiver": entry["kind"], "model.learn.schedule": entry["learned_schedule"]}
        options = entry["options"]
        facts |= {f"model.{key}": options[key] for key in ("init", "layers") if key in options}
        record = read_record(path.parent) if (path.parent / RECORD).is_file() else {}
    except (InputError, OSError, KeyError, TypeError):
        return {}
    return {**record["identity"], **facts} if record.get("command") == "train" else facts


def _phrase(name: str, value: Any) -> str:
    words = name.rpartition(".")[2].replace("_", " ")
    if name.startswith("model.learn."):
        return f"{'learned' if value else 'fixed'} {words}"
    if name in _PHRASES:
        text = _PHRASES[name].format(as_text(value).replace("_", "-"))
        return text.removesuffix("s") if value == 1 else text
    return f"{words} {Path(as_text(value)).name if _is_path(value) else as_text(value)}"
