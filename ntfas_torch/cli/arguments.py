"""Quotes the command line's arguments so that Hydra reads them as the user meant them."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from ntfas_torch import schema
from ntfas_torch.options.defaults import shipped_names

_NUMBER = re.compile(r"[\d.]+")


def is_multirun(arguments: Sequence[str]) -> bool:
    return any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") for word in arguments)


def protected(argument: str, multirun: bool) -> str:
    """One `key=value`, with text quoted, and with brackets around a bare list.

    Unquoted, `medição.mat` and `frame (1).mat` are syntax errors, and `2024_01` is 202401.
    """
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    kind = "text" if name in ("hydra.run.dir", "hydra.sweep.dir") else schema.kind_of(name)
    if not equals or key.startswith(("-", "~")) or value == "null" or _is_quoted(value):
        return argument
    if name.startswith(("sweep.", "sweep_each.")) and value.startswith("["):
        return argument
    if name == "channel.normalise":  # which any model takes, also where its file has no such key
        return f"++{name}={value}"
    if kind in ("text", "path", "paths", "mixed") and not (kind == "mixed" and value[:1] == "["):
        if re.search(r"\$\{[\w.]+(:[^}]*)?\}", value) and value[0] != "[":  # an interpolation
            return f"{key}={quoted(value, literal=False)}"
        sweeps = multirun and name != "output" and not _exists(value)
        parts = _swept_values(value) if sweeps else [value]
        return f"{key}={','.join(_protected_text(part, kind) for part in parts)}"
    if name == "channel" and value.replace(",", "").isalpha():
        return f"{key}={_known_in_lower_case(value)}"
    if name == "receivers" and re.fullmatch(r"\[?\w+( +\w+)+\]?", value):  # as in MATLAB
        return f"{key}=[{','.join(value.strip('[]').split())}]"
    grammar = (multirun and "," in value) or "$" in value or re.match(r"(range|choice)\(", value)
    if name == "snr_db" and not grammar:
        return f"{key}={quoted(value)}"  # read later, in MATLAB's syntax too
    if kind == "list" and not multirun and "," in value and not value.startswith("["):
        return f"{key}=[{value}]"
    if name == "modulation" and not value.isascii():
        return f"{key}={quoted(value)}"
    return argument


def quoted(text: str, *, literal: bool = True) -> str:
    """`text` as one string in the grammar."""
    if literal:
        text = re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)
    return QuotedString(text, Quote.single).with_quotes()


def _swept_values(text: str) -> list[str]:
    """The values of `a,b` or `choice(a,b)`. A comma within square brackets separates none."""
    if choice := re.fullmatch(r"choice\((.*)\)", text):
        text = re.sub(r",\s+", ",", choice[1])
    return re.split(r",(?![^\[]*\])", text)


def _protected_text(value: str, kind: str) -> str:
    if value == "null" or _is_quoted(value) or (kind == "mixed" and _NUMBER.fullmatch(value)):
        return value
    if kind == "paths" and re.fullmatch(r"\[.*\]", value) and not _exists(value):
        paths = (part.strip() for part in value[1:-1].split(","))
        return f"[{','.join(path if _is_quoted(path) else quoted(path) for path in paths)}]"
    return value if kind == "mixed" and value[:1] == "[" else quoted(value)


def _known_in_lower_case(names: str) -> str:
    known = shipped_names("channel")
    return ",".join(n.lower() if n.lower() in known else n for n in names.split(","))


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] in "'\"" and value[-1] == value[0]


def _exists(value: str) -> bool:
    try:
        return Path(value).expanduser().exists()
    except (OSError, RuntimeError):
        return False
