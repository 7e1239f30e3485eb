"""The files that `checkpoint=` stands for: one, or those of a multirun or of a pattern."""

import glob
import json
from pathlib import Path
from typing import Any

from ntfas_torch.errors import InputError, Suggestion, with_suggestions
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.options.values import flatten
from ntfas_torch.receivers.checkpoint import Checkpoint, read_trained


def checkpoint_files(given: str) -> list[str]:
    """The file itself, the `best.ckpt` of a run or of each job, or all that a pattern matches."""
    path = expand_home(given)
    if path.is_file() or not (path.is_dir() or set(given) & set("*?[")):
        return [given]  # if it does not exist, reading it says so
    found: list[Path] = []
    for match in [path] if path.exists() else map(Path, sorted(glob.glob(str(path)))):  # noqa: PTH207
        if match.is_dir():
            found += list(match.glob("best.ckpt")) or sorted(match.glob("*/best.ckpt"))
        elif match.suffix == ".ckpt" or "." in path.name:  # run/* also matches tables and figures
            found.append(match)
    if not found:
        raise InputError(
            f"There is no checkpoint in {given}. Give the best.ckpt of ntfas-train, the output "
            'folder of a run or a multirun, or a pattern such as "outputs/*/best.ckpt".'
        )
    return list(map(str, found))


def single_checkpoint(given: str) -> str:
    """The one file that `given` stands for."""
    first, *others = files = checkpoint_files(given)
    if others:
        choices = [Suggestion({"checkpoint": file}) for file in files]
        raise InputError(with_suggestions(f"{given} holds several checkpoints. Name one.", choices))
    return first


def checkpoint_columns(files: list[str], with_depth: bool) -> list[dict[str, Any]]:
    """For each file, the columns that tell it from the others in a table or a figure.

    They are its `depth` if the depths differ, and `trained_with`, which lists any other options in
    which the training runs differ. Where these do not tell them apart, `checkpoint` does.
    """
    if len(files) == 1:
        return [{}]
    stored = [read_trained(file) for file in files]
    _check_same_parts(stored)
    depths = [each.depth for each in stored]
    with_depth = with_depth and None not in depths and len(set(depths)) > 1
    columns: list[dict[str, Any]] = [{"depth": depth} if with_depth else {} for depth in depths]
    if with_depth and len(set(depths)) < len(files):
        configs = [_training_options(Path(file)) for file in files]
        names = [
            name
            for name in configs[0]
            if len({repr(config.get(name)) for config in configs}) > 1
            and name != "output"
            and [config.get(name) for config in configs] != depths
        ]
        for own, config in zip(columns, configs, strict=True):
            own["trained_with"] = " ".join(f"{name}={config.get(name)}" for name in names)
    if len(set(map(repr, columns))) < len(files):
        return [
            {key: own[key] for key in own.keys() & {"depth"}} | {"checkpoint": file}
            for own, file in zip(columns, files, strict=True)
        ]
    return columns


def _check_same_parts(stored: list[Checkpoint]) -> None:
    """One run names one class for each role, which would be wrong for some of the checkpoints."""
    classes = [{role: part.class_digest for role, part in each.parts.items()} for each in stored]
    for other, own in zip(stored, classes, strict=True):
        if own != classes[0]:
            raise InputError(
                f"{stored[0].path} and {other.path} were trained with different parts of your own. "
                "Evaluate them in separate runs, each with its own parts, and compare the runs "
                "with ntfas-report."
            )


def _training_options(checkpoint: Path) -> dict[str, Any]:
    try:
        return flatten(json.loads(checkpoint.with_name("run.json").read_bytes())["config"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):  # it was copied on its own
        return {}
