"""`hardware.ris_states`: a name, typed coefficients, or a measured table in a text file."""

import codecs
import csv
import logging
import re
import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.errors import AccuracyWarning, InputError, OptionError
from ntfas_torch.model.ris_states import checked_states, named_states

log = logging.getLogger(__name__)

_LARGEST_FILE = 2**20
_LOSS = r"loss|\batt(en|n?\b)|\b[ri]l\b"
_POWER = r"power|reflectance|squared?\b|(\^|\*\*|\|)\W?2\b|²"
_HEADINGS = (  # the first that matches a column's heading says what the column holds
    ("frequency", r"freq|hz\b"),
    # These look like a magnitude or a phase, but are none, or do not say which kind they are.
    ("other", r"\b(err|std|delay|absor|v?swr|efficien|reflectivity|dbm|m?w\b)|\b1\s*-\s*\|"),
    ("label", r"\b(radius|length|width|inciden|rotat)|[\[(]([muµ]m|m?v|[pf]f|ma)[\])]"),
    ("phase", r"\b(phas|fase|c?ang|arg|deg|rad(ians?)?\b)|[°º∠φϕ]"),
    ("magnitude", rf"\b(mag|amp|abs|gain|modul|db\b)|\|.+\||{_LOSS}|{_POWER}"),
    ("real", r"\bre(al)?\b"),
    ("imaginary", r"\bim(ag|aginary)?\b"),
    ("label", r"\b(volt|bias|state|index|code|bit|cap|diode|v\b|no\b|id\b|unnamed)|^\W*$"),
)
_PHASE_UNITS = {  # how each is written, its size in radians, and the largest believable value
    "unknown": (r"mrad|π\s*/|/\s*\(?(180|360)", 0.0, -1.0),
    "cycles": (r"2\W?π|\b(cycle|turn)", 2 * np.pi, 2.0),
    "units of π": ("π", np.pi, 3.0),
    "radians": (r"\brad", 1.0, 8 * np.pi),
    "degrees": ("deg|grad|[°º]", np.pi / 180, np.inf),
}
_ROUNDING = 2e-3  # by which a coefficient with three decimals may exceed magnitude 1
_FORMS = (
    "Head the columns Magnitude[dB], Magnitude[linear] or Loss[dB], and Phase[deg] or "
    "Phase[rad]; or Real and Imag; or give one complex number on each line."
)

_Row = tuple[int, list[str]]
"""The number of a line, and its cells."""


def read_states(value: Any) -> np.ndarray | None:
    """The reflection coefficients (S,) that the option gives, or None if any phase is allowed."""
    if value is None:
        return None
    states = _given_states(value)
    if (largest := np.abs(states).max()) > 1 + _ROUNDING:
        warnings.warn(
            f"hardware.ris_states holds a state of magnitude {largest:.3f}, which is a gain of "
            f"{20 * np.log10(largest):.2f} dB. A passive element reflects at most 1. The state is "
            "used as it is. If your table lists losses, head that column Loss[dB].",
            AccuracyWarning,
            stacklevel=2,
        )
    return states


def _given_states(value: Any) -> np.ndarray:
    if (path := states_file(value)) is not None:
        try:
            return checked_states(_read_table(path))
        except InputError as error:
            raise OptionError(f"Cannot take the RIS states from {path}. {error}") from None
    if isinstance(value, str) and named_states(value) is None:
        text = value.strip().strip("[]")
        value = re.split(r"[,;]", text) if re.search(r"[,;]", text) else text.split()
    if isinstance(value, list | tuple):
        numbers = [_number(each) if isinstance(each, str) else each for each in value]
        if any(number is None for number in numbers):
            raise OptionError(
                f"Cannot read hardware.ris_states={value}. Write them as in [0.9,-0.1+0.8j,-0.7]."
            )
        value = numbers
    return checked_states(value)


def states_file(value: Any) -> Path | None:
    """The file that the option names, if it names one."""
    if not isinstance(value, str | PathLike):
        return None
    path = Path(value).expanduser()
    typed = isinstance(value, str) and re.fullmatch(r"\s*\[.*\]\s*", value)
    return None if typed or named_states(str(value)) is not None else path


def _read_table(path: Path) -> np.ndarray:
    headings, rows = _split(_text(path))
    widths = {len(cells) for _, cells in rows}
    complex_columns = {at for _, cells in rows for at, x in enumerate(cells) if _is_complex(x)}
    reading = "complex numbers"
    if len(rows) == 1 and len(headings) not in widths:  # all states in one line
        states = _column([(rows[0][0], [cell]) for cell in rows[0][1] if cell], 0, real=False)
    elif widths == {1} and (complex_columns or not _parts(map(_kind, headings))):
        states = _column(rows, 0, real=False)
        if _kind(" ".join(headings)) == "label" and any(headings) and (states == abs(states)).all():
            raise InputError(f"Its only column, {' '.join(headings)!r}, holds labels. {_FORMS}")
    elif len(complex_columns) == 1 and headings and not _parts(map(_kind, headings)):
        _check_rows(headings, rows, min(complex_columns))
        states = _column(rows, min(complex_columns), real=False)
    else:
        states, reading = _from_columns(headings, rows)
    log.info(f"Read {len(states)} RIS states from {path}, as {reading}.")
    return states


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{getattr(error, 'strerror', error)}. hardware.ris_states takes 1bit, 2bit, 3bit, a "
            "list such as [1,-1], or a text file."
        ) from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:  # the numbers are the same in every code page
        text = content.decode("cp1252", "replace")
    if len(content) > _LARGEST_FILE or "\0" in text:
        raise InputError("It is not a small text table. Save it as CSV, with a line per state.")
    return text.strip("\x1a")


def _split(text: str) -> tuple[list[str], list[_Row]]:
    """The headings, from the lines of words just above the numbers, and the rows from there on."""
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    data = [line for _, line in lines if re.search(r"\d", line) and not _is_comment(line)]
    if not data:
        raise InputError(f"It holds no numbers. {_FORMS}")
    sample = data[len(data) // 2]
    marks = ";\t|" if re.search(r"\d,\d+\s+\S*\d", sample) else ";\t|,"  # decimal commas
    mark = next((mark for mark in marks if mark in sample.strip()), None)
    above: list[list[str]] = []
    rows: list[_Row] = []
    for number, line in lines:
        cells = _cells(line.lstrip("#%! ") if _is_comment(line) else line, mark)
        if not any(cells):
            continue
        numbers = sum(_number(cell) is not None for cell in cells)
        is_state = 2 * numbers > len(cells) or (numbers and len(cells) == len(_cells(sample, mark)))
        if not _is_comment(line) and (rows or is_state):
            rows.append((number, cells))
        elif not rows:
            above.append(cells)
    if not rows:
        raise InputError(f"No line of it reads as numbers. {_FORMS}")
    # Units may have a line of their own, below the names.
    has_units = above and all(
        re.fullmatch(r"\W*(\w{0,3}|degrees?|linear)\W*", c) for c in above[-1]
    )
    heads = above[-2:] if has_units and len({*map(len, above[-2:])}) == 1 else above[-1:]
    return [" ".join(words).strip() for words in zip(*heads, strict=True)], rows


def _is_comment(line: str) -> bool:
    """Whether the line is a comment. A spreadsheet's error, such as #N/A, is not one."""
    return bool(re.match(r"\s*(?!#(DIV/0!|N/A|[A-Z]+[!?]|#+[;,\t]))[#%!]", line))


def _cells(line: str, mark: str | None) -> list[str]:
    if mark is None:  # a unit in brackets, or an imaginary part, belongs to what is before it
        line = re.sub(r"\s+(?=[\[(][^\d+-])", "", line)
        return re.sub(r"\s*([+-])\s+", r"\1", line).split()
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
        ]
    except csv.Error as error:
        raise InputError(f"It is not a table: {error}.") from None


def _number(text: str) -> complex | None:
    if text in ("I", "J"):  # a heading, as in "I,Q", and not the imaginary unit
        return None
    text = re.sub(r"[\s*'\"°]", "", re.sub("[−–]", "-", text.lower())).replace(",", ".")
    if re.fullmatch(r"\([\d.]+\)", text):  # a spreadsheet may mean a negative number by it
        return None
    try:
        return (
            complex(re.sub(r"i(?=\)?$)", "j", text)) if re.search(r"\d|^[+-]?[ij]$", text) else None
        )
    except ValueError:
        return None


def _is_complex(cell: str) -> bool:
    return _number(cell) is not None and bool(re.search(r"\d.*[ij]|^[+-]?[ij]$", cell.lower()))


def _words(heading: str) -> str:
    """A heading in lower case, without a fixed setting such as "at 28 GHz" or "len='3mm'"."""
    heading = re.sub(r"\w+='[^']*'|(?i:(freq\w*\W*)?\d[\d.]*\s*[kmgt]?hz)", "", heading)
    return re.sub(r"_|(?<=[a-z]{2})(?=dB|[A-Z][a-z])|(?<=L)(?=dB)", " ", heading).lower()


def _kind(heading: str) -> str:
    return next((kind for kind, words in _HEADINGS if re.search(words, _words(heading))), "other")


def _parts(kinds: Iterable[str]) -> list[str]:
    """Those kinds of column that are part of a coefficient, in alphabetical order."""
    return sorted(kind for kind in kinds if kind not in ("label", "other", "frequency"))


def _column(rows: list[_Row], index: int, real: bool = True) -> np.ndarray:
    numbers = []
    for line, cells in rows:
        number = _number(cells[index])
        if number is None or (real and number.imag):
            raise InputError(f"Line {line} has {cells[index]!r} where a number belongs.")
        numbers.append(number.real if real else number)
    return np.array(numbers)


def _check_rows(headings: list[str], rows: list[_Row], last_used: int) -> None:
    """Refuse rows that do not match the headings, or that are not states at one frequency."""
    for line, cells in rows:
        if len(cells) <= last_used or any(cells[len(headings) :]):
            raise InputError(f"Line {line} has {len(cells)} values under {len(headings)} headings.")
        if re.match(r"total|sum|mean|average", cells[0].lower()):
            raise InputError(f"Line {line} is a summary, not a state. Remove it.")
    for at, heading in enumerate(headings):
        if _kind(heading) == "frequency" and len({tuple(x[at : at + 1]) for _, x in rows}) > 1:
            raise InputError("It holds several frequencies. Keep the lines of your carrier only.")


def _from_columns(headings: list[str], rows: list[_Row]) -> tuple[np.ndarray, str]:
    kinds = [_kind(heading) for heading in headings]
    used = _parts(kinds)
    # Beside a phase alone, an unknown column might be the magnitude.
    if used not in (["magnitude", "phase"], ["imaginary", "real"]) and (
        used != ["phase"] or "other" in kinds
    ):
        found = f"The headings {headings} do not say" if headings else "No headings say"
        raise InputError(f"{found} which columns hold the coefficient. {_FORMS}")
    _check_rows(headings, rows, max(map(kinds.index, used)))
    values = {kind: _column(rows, kinds.index(kind)) for kind in used}
    if "real" in values:
        return values["real"] + 1j * values["imaginary"], "real and imaginary parts"
    angle, angle_unit = _radians(values["phase"], headings[kinds.index("phase")])
    size, size_unit = np.ones(1), "1"
    if "magnitude" in values:
        size, size_unit = _linear(values["magnitude"], headings[kinds.index("magnitude")])
    return size * np.exp(1j * angle), f"magnitude {size_unit} and phase in {angle_unit}"


def _radians(values: np.ndarray, heading: str) -> tuple[np.ndarray, str]:
    """The phases in radians, and the name of the unit that they were in."""
    # A range, as in "0 to 2π", means radians. Any other π is the unit.
    words = re.sub(r"(?<![a-wyz])pi(?=\b|rad)", "π", _words(heading)).replace("−", "-")
    words = re.sub(r"(-π|\b0)\s*(to|\.\.+|[-–,;:~…])\s*\+?2?\W?π|±π|mod\w*\s*2\W?π", " rad ", words)
    largest = np.abs(values).max()
    unit = next((name for name, (form, *_) in _PHASE_UNITS.items() if re.search(form, words)), "")
    _, scale, limit = _PHASE_UNITS[unit or ("degrees" if largest > 4 * np.pi else "unknown")]
    if largest > limit:
        raise InputError(
            f"It is unclear whether {heading!r}, with values up to {largest:g}, is in degrees or "
            "radians. Head the column Phase[deg], Phase[rad] or Phase[pi rad]."
        )
    return scale * values, unit or "degrees"


def _linear(values: np.ndarray, heading: str) -> tuple[np.ndarray, str]:
    """The magnitudes from 0 to 1, and how they were given."""
    words = _words(heading)
    is_loss, is_power = re.search(_LOSS, words), re.search(_POWER, words)
    has_both_signs = values.min() < 0 < values.max()
    in_db = re.search(r"\bdb\b", words) or (
        values.min() < 0 and not has_both_signs and "lin" not in words
    )
    if in_db and not is_loss:  # a power in dB is the same number as its magnitude in dB
        return 10 ** (values.clip(max=200) / 20), "in dB"
    if in_db and not has_both_signs:  # instruments write a loss with either sign
        return 10 ** (-np.abs(values) / 20), "from a loss in dB"
    if re.search("%|percent", words):
        values = values / 100
    if is_loss or values.min() < 0 or values.max() > 2:
        raise InputError(
            f"{heading!r} is not a linear magnitude from 0 to 1, nor a loss in dB of one sign. "
            f"{_FORMS}"
        )
    return (np.sqrt(values), "from a linear power") if is_power else (values, "linear")
