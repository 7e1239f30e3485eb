"""Options and their values, in the words of a figure."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ntfas_torch import schema
from ntfas_torch.results.plotting.canvas import literal
from ntfas_torch.results.table import as_text
from ntfas_torch.schema.option import Label

_TERMS = {name: option.label for name, option in schema.declared().items() if option.label}
_TERMS["seconds"] = Label("time per frame", unit="ms")
_UNITS = {"_db": "dB", "_deg": "degrees"}
_SPEAK_FOR_THEMSELVES = ("channel", "modulation", "checkpoint", "channel.path")
_SPELLINGS = {
    "channel": {"rayleigh": "Rayleigh", "rician": "Rician", "jakes": "Jakes"},
    "code": {"ldpc": "LDPC"},
    "design": {"svd": "SVD"},
    "detector": {"mmse": "MMSE", "zf": "ZF"},
}


def axis_name(options: Sequence[str], labels: Mapping[str, str]) -> str:
    """As in "Direct link (dB)", or for options that move together "Slots $P$ (symbols $T$)"."""
    names = []
    for words, symbol, unit in (_term(name, labels) for name in options):
        unit = unit and (f" ({unit})" if len(options) == 1 else f" in {unit}")
        names.append(words + (f" ${symbol}$" if symbol else "") + unit)
    main, *others = names
    return main[:1].upper() + main[1:] + (f" ({', '.join(others)})" if others else "")


def setting(name: str, value: Any, labels: Mapping[str, str]) -> str:
    """As in "$K$ = 8" and "direct link 0 dB"."""
    words, symbol, unit = _term(name, labels)
    text = value_text(name, value)
    if name in _SPEAK_FOR_THEMSELVES:
        return text
    if symbol:
        return f"${symbol}$ = {text}"
    if not isinstance(value, int | float) or isinstance(value, bool):
        return f"{words}: {text}"
    return f"{words} {text} {unit}".strip().replace(" degrees", "°").removesuffix(" cycles/frame")


def value_text(name: str, value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = r"$\infty$" if math.isinf(value) else f"{abs(value):.4g}"
        number = str(abs(int(value))) if abs(value) < 1e15 and value % 1 == 0 else number
        return f"$-${number}" if value < 0 else number
    text = as_text(value) or "none"
    if name == "modulation" and re.fullmatch(r"(\d+|b|q)(psk|qam)", text):
        return re.sub(r"(?<=\d)(?=\D)", "-", text.upper())
    return literal(_SPELLINGS.get(name, {}).get(text, text))


def in_words(options: Sequence[str]) -> str:
    return ", ".join(_TERMS[name].words if name in _TERMS else literal(name) for name in options)


def _term(name: str, labels: Mapping[str, str]) -> Label:
    """A known option's words, or those that its name gives."""
    if name in _TERMS:
        return _TERMS[name]
    *groups, last = name.split(".")
    ending = next((ending for ending in _UNITS if last.endswith(ending)), "")
    words = last.removesuffix(ending).replace("_", " ").strip()
    if len(groups) > 1 and groups[0] in ("catalog", "effects"):
        words += f" of {labels.get(groups[1], groups[1])}"
    return Label(literal(words), unit=_UNITS.get(ending, ""))
