"""Builds a frame's channel code from the options `code` and `code_rate`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ntfas_torch.checks import one_of
from ntfas_torch.coding.ldpc import MissingSionna
from ntfas_torch.coding.link import CodedLink, exact_rate, fit_link, offered_sizes
from ntfas_torch.errors import InputError, Suggestion, with_suggestions
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.system import System
from ntfas_torch.options.targets import build

_USUAL_RATES = ("1/5", "1/4", "1/3", "1/2", "2/3", "3/4", "5/6", "8/9")


def build_coding(
    code: Any, code_rate: Any, system: System, constellation: Constellation
) -> CodedLink | None:
    """The link that the options ask for, or None without a code.

    Args:
        code: "none", "ldpc", or anything that `code_entry` or `fit_link` takes.
        code_rate: such as 0.5 or "1/2".
    """
    if code is None or code == "none":
        return None
    code, bits = code_entry(code) or code, constellation.bits_per_symbol
    if isinstance(code, str):
        one_of("code", code, ["none", "ldpc", "my_file.py:MyCode"])
    try:
        return _link(code, code_rate, system, bits)
    except MissingSionna:
        raise
    except InputError as error:
        suggestions = list(_suggestions(code, code_rate, system, bits))
        if not suggestions:
            raise
        data = system.symbols - system.references
        message = f"{error} Each user sends {data} data symbols of {bits} bits in a frame."
        raise type(error)(with_suggestions(message, suggestions)) from None


def code_entry(code: Any) -> Mapping[str, Any] | None:
    """`code` with its `_target_`, if it is "file.py:Name", "module.Name" or a mapping.

    A mapping without a `_target_` holds options of the LDPC code.
    """
    if isinstance(code, Mapping):
        return {"_target_": "ntfas_torch.coding.ldpc.fitted_ldpc", **code}
    return {"_target_": code} if isinstance(code, str) and "." in code else None


def _link(code: Any, rate: Any, system: System, bits: int) -> CodedLink:
    data = system.symbols - system.references
    if data == 0:
        raise InputError(
            "This frame holds only reference symbols, so no code word fits. Raise system.symbols."
        )
    if isinstance(code, Mapping):
        code = build("code", code, **offered_sizes(data * bits, rate))
    return fit_link(code, rate, system.users, data, bits)


def _suggestions(code: Any, rate: Any, system: System, bits: int) -> Iterator[Suggestion]:
    """Suggest the nearest usual rate that fits, and a longer frame. If neither is enough, both."""

    def first_served(choices: list[tuple[Any, int]]) -> Iterator[Suggestion]:
        for new_rate, symbols in choices:
            try:
                link = _link(code, new_rate, replace(system, symbols=symbols), bits)
            except InputError:
                continue
            options = {"code_rate": new_rate} if new_rate != rate else {}
            options |= {"system.symbols": symbols} if symbols != system.symbols else {}
            note = f"{link.code.information_bits} information bits in words of {link.code.length}"
            yield Suggestion(options, note)
            return

    try:
        wanted = exact_rate(rate)
    except InputError:
        wanted = Fraction(1, 2)
    rates = sorted(_USUAL_RATES, key=lambda each: abs(Fraction(each) - wanted))
    lengths = [system.symbols * 2**doublings for doublings in range(1, 11)]
    single = [
        *first_served([(each, system.symbols) for each in rates]),
        *first_served([(rate, each) for each in lengths]),
    ]
    yield from single or first_served([(rates[0], each) for each in lengths])
