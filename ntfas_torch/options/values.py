"""Reads the values of options in the various forms in which people type them."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ntfas_torch.checks import real_number
from ntfas_torch.errors import OptionError
from ntfas_torch.schema import flatten as flatten

MOST_SNR_POINTS = 1000
LARGEST_SNR_DB = 300


def snr_points(value: Any, name: str = "snr_db", *, noise_free: bool = False) -> list[float]:
    """The distinct SNRs of a number, a list, or MATLAB's `start:step:stop`, in rising order.

    With `noise_free`, `inf` may be among them.
    """
    points: list[float] = []
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, str):
            points.append(item if item == math.inf else real_number(name, item))
            continue
        text = re.sub(r"\s*:\s*", ":", item.replace("−", "-"))
        for word in re.findall(r"[^\s,;\[\]]+", text):
            points += _range(name, word)
    if not 1 <= len(points) <= MOST_SNR_POINTS:
        raise OptionError(f"{name} must hold 1 to {MOST_SNR_POINTS:,} values, as in [0:5:30].")
    limit = LARGEST_SNR_DB
    finite = (real_number(name, point, -limit, limit) for point in points if point != math.inf)
    if math.inf in points and not noise_free:
        raise OptionError(f"{name} must be finite here. For almost no noise, use 60 dB.")
    return sorted({round(point, 9) + 0.0 for point in finite} | {math.inf} & set(points))


def _range(name: str, word: str) -> list[float]:
    if word.lower().lstrip("+.") in ("inf", "infinity"):
        return [math.inf]
    try:
        numbers = [real_number(name, float(part)) for part in word.split(":")]
        if len(numbers) == 1:
            return numbers
        start, step, stop = numbers if len(numbers) != 2 else (numbers[0], 1.0, numbers[1])
        count = math.floor((stop - start) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 1 <= count <= MOST_SNR_POINTS:
        raise OptionError(
            f"Cannot read {word!r} in {name}. Give finite values in dB: 10, [0,5,10], or "
            f"[start:step:stop] with 1 to {MOST_SNR_POINTS:,} points, as in [0:5:30]."
        )
    return [start + index * step for index in range(count)]


def modulation(value: Any) -> Any:
    """A name as it is, or typed points such as [1,-1,1i,-1i] scaled to unit mean energy."""
    if not isinstance(value, list):
        return value
    try:
        points = np.array([complex(re.sub(r"[\s*]", "", str(p)).replace("i", "j")) for p in value])
    except ValueError:
        raise OptionError(
            f"Cannot read the points {value}. Write them as in [1+1j,1-1j]."
        ) from None
    return points / (np.sqrt(np.mean(np.abs(points) ** 2)) or 1) if value else points


def given_names(names: Any) -> dict[str, str]:
    """The entries of a `names` option that were set."""
    if not isinstance(names, Mapping):
        raise OptionError(f"names maps letters to variables, as in names.H=Hmat, not {names!r}.")
    return {letter: str(name) for letter, name in names.items() if name is not None}
