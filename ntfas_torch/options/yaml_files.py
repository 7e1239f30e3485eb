"""Reads users' own YAML files, in any encoding that an editor may have used.

Hydra's reader misses a `# @package` line behind a byte-order mark, and YAML 1.1 reads `5:5:30` as
a number in base 60. So these files are read here.
"""

import codecs
import logging
import re
from pathlib import Path
from typing import Any

import yaml

from ntfas_torch import schema
from ntfas_torch.errors import InputError

SUFFIXES = (".yaml", ".yml")
_LARGEST_FILE = 2**20
_MOST_NODES = 100_000
_TEXT_KEYS = {"input", "output", "label"} | {
    name.rpartition(".")[2]
    for name, option in schema.declared().items()
    if option.range.kind in ("path", "paths")
}

log = logging.getLogger(__name__)


def read_options(path: Path) -> tuple[dict[str, Any], str | None]:
    """The nested options in the file, and the package that its header names."""
    # Text that was copied from a web page has no-break spaces in its indents and after its names.
    start = r"(?m)^[ \xa0]*([\w.]+:\xa0)?"
    text = re.sub(start, lambda match: match[0].replace("\xa0", " "), _read_text(path))
    header = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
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
    if not options:
        log.warning(f"{path} sets no option, so the defaults are used. Is it saved?")
    _drop_empty_entries(options)
    return options, header[1] if header else None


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
        log.warning(
            f"{path} is not UTF-8, and is read as Western European (Windows-1252). If its labels "
            "or paths come out wrong, save it as UTF-8."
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
