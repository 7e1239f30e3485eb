"""What the benchmarks of accuracy share: quiet comparisons, and a choice of sections."""

import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import Any

from ntfas_torch import Results, evaluate
from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.checks import one_of
from ntfas_torch.cli.console import plain_errors

SEED = 101
"""No receiver was tuned on it."""


def compare(**options: Any) -> Results:
    """`evaluate` without its output, and by default without link design."""
    quiet = warnings.catch_warnings(action="ignore")
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()), quiet:
        return evaluate(**{"design": "none", "seed": SEED} | options)


def by_receiver(**options: Any) -> dict[str, dict[str, Any]]:
    """The rows of a comparison at one SNR."""
    return {row["receiver"]: row for row in compare(**options).rows}


def as_typed(options: dict[str, Any]) -> str:
    return " ".join(f"`{name}={value}`" for name, value in options.items()) or "none"


def run_sections(*sections: Callable[[], None]) -> None:
    """Those that the command line names, or else all."""
    named = {each.__name__: each for each in sections}
    keep_freed_memory()
    with plain_errors():
        for name in [one_of("section", each, named) for each in sys.argv[1:]] or named:
            named[name]()
