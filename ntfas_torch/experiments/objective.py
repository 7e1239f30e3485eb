"""The option `objective`: the number that `ntfas-evaluate` returns to a search such as Optuna's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Self

from ntfas_torch.checks import one_of
from ntfas_torch.errors import OptionError, Suggestion, with_suggestions
from ntfas_torch.results.columns import RESERVED_NAMES


@dataclass(frozen=True)
class Objective:
    """The mean of one column over the rows of one receiver."""

    receiver: str
    column: str

    @classmethod
    def parse(cls, text: Any, options: Mapping[str, Any]) -> Self:
        """Read "COLUMN" or "RECEIVER.COLUMN", so that a misspelling is found before the run."""
        receiver, _, column = str(text).rpartition(".")
        one_of("objective", column, sorted({*RESERVED_NAMES, *options["metrics"]}))
        names = options["receivers"] or [
            *options["default_receivers"],
            *options["joining_receivers"],
        ]
        names = names if isinstance(names, list) else [names]
        if not receiver and len(names) > 1:
            message = f"objective={text} does not say which of the {len(names)} receivers is meant."
            choices = (Suggestion({"objective": f"{name}.{column}"}) for name in names)
            raise OptionError(with_suggestions(message, choices))
        return cls(one_of("receiver in objective", receiver or names[0], names), column)

    def value(self, rows: Sequence[Mapping[str, Any]]) -> float:
        own = [row for row in rows if row["receiver"] == self.receiver]
        cells = [row.get(self.column) for row in own]
        if not cells or not all(isinstance(cell, int | float) for cell in cells):
            raise OptionError(
                f"{self.receiver} does not have a number in every row of the column {self.column}, "
                "so that cannot be the objective. The results are kept. Choose a column of "
                "results.csv that is filled."
            )
        return fmean(row[self.column] for row in own)
