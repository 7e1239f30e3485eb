"""`Metric`: all that the package needs to know to measure, store, report and plot one quantity."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.attempt import Attempt
from ntfas_torch.metrics.tails import ReferenceDecision


@dataclass(frozen=True)
class Sample:
    """The stored frames behind one row of the table.

    Attributes:
        scores: the values (F,) of each score, by its name.
        users: K, or 1 in the row of a single user.
        symbols: the number of data symbols that these users send in one frame. `bits`, `words`
            and `information_bits` count in the same way.
        channel_uses: the length of a frame, I*P*T.
        decision: how the receiver decides on each user's rotation, if it does.
    """

    scores: Mapping[str, np.ndarray]
    users: int
    symbols: int
    bits: int
    words: int
    information_bits: int
    channel_uses: int
    decision: ReferenceDecision | None = None


Measure = Callable[[Attempt], Tensor | None]
"""Gives a score for each frame, or None if the metric does not apply to this method or run."""
Summary = Callable[[np.ndarray, Sample], Any]
"""Computes something for the table from the stored scores (F,) of a metric."""


def _mean_with_interval(values: np.ndarray, _: Sample) -> Sequence[float]:
    return intervals.mean(values)


@dataclass(frozen=True)
class Metric:
    """A score of each frame, and the columns, screen table and figure that are made from it.

    Only `title`, `column` and `measure` are needed. The column then holds the mean over the
    frames, and `<column>_low` and `<column>_high` hold its 95% confidence interval.

    Attributes:
        title: of the y axis.
        column: its main column in `results.csv`.
        low: the column of the interval's lower end, and `high` that of the upper end.
        is_rate: whether it is the probability of an error, which is drawn on a log scale.
        name: of its figures and their files. By default, the name of the column.
        measure: computes the scores (F,). It is None if another metric stores the scores.
        measure_users: computes the scores (F, K) that `per_user=true` stores as `user_<score>`.
        score: the name under which the scores are stored. By default, `name`.
        dtype: the NumPy type in which they are stored.
        summary: computes the column and the two ends of its interval, or the column alone.
        extras: further columns, and how each is computed.
        is_unreliable: tells whether the interval of a row cannot be trusted.
        in_unit: converts the scores of single frames to the unit of the column, for a CDF.
        heading: of its table on the screen. A metric without one also gets no figure files.
        number_format: of a cell on the screen.
        trials: for a rate, the column that counts the trials, as in "0 of 7920 bits".
    """

    title: str
    column: str
    low: str = ""
    high: str = ""
    is_rate: bool = False
    _: KW_ONLY
    name: str = ""
    measure: Measure | None = None
    measure_users: Measure | None = None
    score: str = ""
    dtype: str = "<f4"
    summary: Summary = _mean_with_interval
    extras: Mapping[str, Summary] = field(default_factory=dict, compare=False)
    is_unreliable: Summary = lambda values, sample: False
    in_unit: Summary = lambda values, sample: values
    heading: str = ""
    number_format: str = ".4g"
    trials: str = "frames"

    def __post_init__(self) -> None:
        name = self.name or self.column
        ends = {"low": f"{self.column}_low", "high": f"{self.column}_high"}
        for attribute, default in {"name": name, "score": name, **ends}.items():
            object.__setattr__(self, attribute, getattr(self, attribute) or default)

    @property
    def columns(self) -> tuple[str, ...]:
        """All columns that it may fill, in the order of the table."""
        return *self.extras, self.column, self.low, self.high

    @property
    def score_of_users(self) -> str:
        return f"user_{self.score}"

    def cells(self, sample: Sample) -> dict[str, Any]:
        """Its part of one row of the table."""
        values = sample.scores[self.score]
        cells = {column: compute(values, sample) for column, compute in self.extras.items()}
        summary = self.summary(values, sample)
        if not isinstance(summary, Sequence):
            return cells | {self.column: summary}
        return cells | dict(zip((self.column, self.low, self.high), summary, strict=True))

    def on_screen(self, row: Mapping[str, Any]) -> str:
        """Its cell in the table on the screen."""
        value = row.get(self.column)
        if self.is_rate and value == 0:
            return f"0 of {row[self.trials]} {self.trials.rpartition('_')[2]}"
        return "" if value is None else format(value, self.number_format)
