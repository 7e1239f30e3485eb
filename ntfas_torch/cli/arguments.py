"""Making what people type safe for Hydra's override grammar."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from ntfas_torch.options.schema import shipped_names

_TEXT = re.compile(
    r"calibration|(.*\.)?(input|output|checkpoint|path|label|_target_|axes|names\.\w+)"
    r"|(model|catalog\.\w+)\.(init|damping|prior|stage2)"
)
_FILE_LISTS = re.compile(r"input|.*\.path")
_NUMBER = re.compile(r"[\d.]+")
_LISTS = ("snr_db", "receivers")


def is_multirun(arguments: Sequence[str]) -> bool:
    return any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") for word in arguments)


def protected(argument: str, multirun: bool) -> str:
    """One `key=value`, with text quoted, and with brackets around a bare list.

    Unquoted, `medição.mat` and `frame (1).mat` are syntax errors, and `2024_01` is 202401.
    """
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if not equals or key.startswith(("-", "~")) or value == "null" or _is_quoted(value):
        return argument
    if name.startswith(("sweep.", "sweep_each.")) and value.startswith("["):
        return argument
    if name == "channel.normalise":  # which any model takes, also where its file has no such key
        return f"++{name}={value}"
    if name in ("code_rate", "hardware.ris_states") and not value.startswith("["):
        parts = value.split(",") if multirun and not _exists(value) else [value]
        return (
            f"{key}={','.join(each if _NUMBER.fullmatch(each) else quoted(each) for each in parts)}"
        )
    if _FILE_LISTS.fullmatch(name) and re.fullmatch(r"\[.*\]", value) and not _exists(value):
        lists = re.split(r"(?<=\]),(?=\[)", value) if multirun else [value]
        paths = ([part.strip() for part in each[1:-1].split(",")] for each in lists)
        safe = (",".join(p if _is_quoted(p) else quoted(p) for p in each) for each in paths)
        return f"{key}={','.join(f'[{each}]' for each in safe)}"
    if _TEXT.fullmatch(name) or name in ("hydra.run.dir", "hydra.sweep.dir"):
        if re.search(r"\$\{[\w.]+(:[^}]*)?\}", value):  # an interpolation is meant
            return f"{key}={quoted(value, literal=False)}"
        sweeps = multirun and name != "output" and not _exists(value)
        return f"{key}={','.join(map(quoted, value.split(',') if sweeps else [value]))}"
    if name == "channel" and value.replace(",", "").isalpha():
        return f"{key}={_known_in_lower_case(value)}"
    if name == "receivers" and re.fullmatch(r"\[?\w+( +\w+)+\]?", value):  # as in MATLAB
        return f"{key}=[{','.join(value.strip('[]').split())}]"
    grammar = (multirun and "," in value) or "$" in value or re.match(r"(range|choice)\(", value)
    if name == "snr_db" and not grammar:
        return f"{key}={quoted(value)}"  # read later, in MATLAB's syntax too
    if name in _LISTS and not multirun and "," in value and not value.startswith("["):
        return f"{key}=[{value}]"
    if name == "modulation" and not value.isascii():
        return f"{key}={quoted(value)}"
    return argument


def quoted(text: str, *, literal: bool = True) -> str:
    """`text` as one string in the grammar."""
    if literal:
        text = re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)
    return QuotedString(text, Quote.single).with_quotes()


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
