"""Users' own YAML files, however an editor saved them.

Hydra's reader misses a `# @package` line behind a byte-order mark, and YAML 1.1 reads `5:5:30` as
a number in base 60. So these files are read here, and handed to Hydra's config store.
"""

import codecs
import re
import sys
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home

_SUFFIXES = (".yaml", ".yml")
_GROUPS = ("", "experiment", "channel", "hydra/launcher")
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_LARGEST_FILE = 2**20
_MOST_NODES = 100_000
_TEXT_KEYS = ("input", "output", "checkpoint", "path", "label")


def register_user_configs(arguments: list[str]) -> list[str]:
    """Load `experiment=FILE.yaml` and `--config-dir DIR`, and return the other arguments."""
    left, words = [], iter(arguments)
    for word in words:
        key, _, value = word.partition("=")
        if key in _FOLDER_FLAGS:
            _register_folder(expand_home(value or next(words, "")), " ".join(arguments))
        elif key.lstrip("+") == "experiment" and value.strip("'\"").lower().endswith(_SUFFIXES):
            _register(expand_home(value.strip("'\"")), "experiment", "own_file")
            left.append("experiment=own_file")
        else:
            left.append(word.lstrip("+") if key == "+experiment" else word)
    return left


def _register_folder(folder: Path, command: str) -> None:
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder.absolute()}. Check --config-dir.")
    for group in _GROUPS:
        for path in sorted((folder / group).glob("*.y*ml")):
            try:
                _register(path, group, path.stem)
            except InputError:
                if path.stem in command:  # the folder may hold files that are not for us
                    raise


def _register(path: Path, group: str, name: str) -> None:
    # Text that was copied from a web page has no-break spaces in its indents and after its names.
    start = r"(?m)^[ \xa0]*([\w.]+:\xa0)?"
    text = re.sub(start, lambda match: match[0].replace("\xa0", " "), _read_text(path))
    header = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    package = header[1] if header else "_global_" if group == "experiment" else None
    try:
        options = _parse(text)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path} is not valid YAML{place}: {getattr(error, 'problem', error)}. Indent with "
            "spaces, and put text with special characters in single quotes."
        ) from error
    if not isinstance(options, dict):
        raise InputError(f"{path} must hold lines of the form `option: value`.")
    if group == "experiment":
        _choose_channel(options, name)
        _drop_empty_entries(options)
    ConfigStore.instance().store(name, options, group or None, package)


def _choose_channel(options: dict[str, Any], experiment: str) -> None:
    """Let `channel: jakes` or `channel: {model: jakes, ...}` do what `channel=jakes` does.

    The model's options go with it, so that `channel=` on the command line replaces both.
    """
    channel, store = options.get("channel"), ConfigStore.instance()
    own = {"model": channel} if isinstance(channel, str) else channel
    if not isinstance(own, dict) or not own.keys() & {"model", "_target_"}:
        return
    del options["channel"]
    if "_target_" in own:
        model = f"of_{experiment}"
        store.store(model, own, "channel")
    else:
        model = str(own.pop("model")).lower()
        store.store(f"{experiment}_{model}", own, "channel_options")  # see conf/scenario.yaml
    options["defaults"] = [*options.get("defaults", []), {"override /channel": model}]


def _drop_empty_entries(options: dict[str, Any]) -> None:
    """A receiver whose lines are all commented out keeps its defaults."""
    if isinstance(catalog := options.get("catalog"), dict):
        options["catalog"] = {name: entry for name, entry in catalog.items() if entry is not None}


def _read_text(path: Path) -> str:
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_FILE:
            raise InputError(f"There is no YAML file of up to 1 MiB at {path.absolute()}.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        print(
            f"Warning: {path} is not UTF-8, and is read as Western European (Windows-1252). If its "
            "labels or paths come out wrong, save it as UTF-8.",
            file=sys.stderr,
        )
        return data.decode("cp1252", errors="replace")


def _parse(text: str) -> Any:
    loader = yaml.SafeLoader(text)
    budget = iter(range(_MOST_NODES))

    def convert(node: yaml.Node, key: str = "") -> Any:
        if next(budget, None) is None:
            raise yaml.YAMLError("its aliases expand too far")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, key) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            options: dict[str, Any] = {}
            for name, value in node.value:
                if not isinstance(name, yaml.ScalarNode):
                    raise yaml.MarkedYAMLError(None, None, "a name is missing", name.start_mark)
                # `system.users: 8` means what it does on the command line.
                plain = key in ("defaults", "sweep", "params")
                *parents, leaf = [name.value] if plain else name.value.split(".")
                for parent in reversed(parents):
                    value = yaml.MappingNode(
                        "", [(yaml.ScalarNode("", leaf, name.start_mark), value)]
                    )
                    leaf = parent
                _merge(options, leaf, convert(value, leaf), name)
            return options
        return _scalar(node, key)

    root = loader.get_single_node()
    return {} if root is None else convert(root)


def _merge(options: dict[str, Any], key: str, value: Any, node: yaml.Node) -> None:
    if key not in options:
        options[key] = value
    elif isinstance(value, dict) and isinstance(options[key], dict):
        for name, inner in value.items():
            _merge(options[key], name, inner, node)
    else:
        raise yaml.MarkedYAMLError(None, None, f"{key} is set twice", node.start_mark)


def _scalar(node: yaml.Node, key: str) -> Any:
    """Decimal numbers, true, false and null. All else is text."""
    text, kind = node.value, node.tag.rpartition(":")[2]
    if kind == "null":
        return None
    if getattr(node, "style", None) or key in _TEXT_KEYS:
        return text
    if kind == "bool":
        return text.lower() in ("true", "yes", "on")
    if re.fullmatch(r"[-+]?\d+(_\d{3})*", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text
