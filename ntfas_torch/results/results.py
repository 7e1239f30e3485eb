"""`Results`: the rows, per-frame scores and figures of an evaluation, in memory."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError
from ntfas_torch.results.columns import swept_columns, with_all_columns
from ntfas_torch.results.record import FigureOptions
from ntfas_torch.results.rows import Series, table_rows
from ntfas_torch.results.screen import screen_table
from ntfas_torch.results.table import Row, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """What `evaluate` and `load_results` return. Printed, it is the command's table.

    Attributes:
        rows: a dict for each row of `results.csv`, with None for an empty cell.
        user_rows: likewise for `results_by_user.csv`. Empty without `per_user`.
    """

    def __init__(
        self,
        series: Sequence[Series],
        against: Sequence[str] = ("snr_db",),
        figures: FigureOptions | None = None,
    ) -> None:
        self._series, self._against = list(series), list(against) or ["snr_db"]
        self._figures = figures or FigureOptions()
        self.rows = table_rows(series)
        self.user_rows = with_all_columns([row for each in series for row in each.user_rows()])

    def scores(
        self, receiver: str, snr_db: float | None = None, where: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The records (F,) behind one row, with fields such as `nmse` and `bit_errors`.

        `where` gives the swept options, as in {"system.users": 8}. What has only one value may be
        left out.
        """
        rows = table_rows(self._series) if len(self.rows) != len(self._series) else self.rows
        wanted = {"receiver": receiver, **({} if snr_db is None else {"snr_db": snr_db})}
        found = _matching(rows, wanted | dict(where or {}))
        if len(found) > 1:
            names = ["snr_db", *swept_columns(rows), "varied"]
            values = {name: _values([rows[index] for index in found], name) for name in names}
            open_ = [f"{name} ({', '.join(own)})" for name, own in values.items() if len(own) > 1]
            if open_:
                raise InputError(f"{len(found)} rows fit. Also choose {' and '.join(open_)}.")
        return np.array(self._series[found[0]].scores)

    def plot(self, metric: str = "nmse", against: str | None = None) -> "Figure":
        from ntfas_torch.results import figures

        labels = {each.receiver: each.label for each in self._series}
        return figures.plot(self.rows, labels, metric, against or self._against[0])

    def __repr__(self) -> str:
        return screen_table(self.rows)


def _matching(rows: Sequence[Row], where: Mapping[str, Any]) -> list[int]:
    """The indices of the rows that have each value of `where`, or one of a list of values."""
    found = list(range(len(rows)))
    for name, wanted in where.items():
        one_of("column", name, ["receiver", "snr_db", *swept_columns(rows), "varied"])
        several = wanted if isinstance(wanted, list | tuple) else []
        texts = {_text(each) for each in (wanted, *several)}
        present = _values([rows[index] for index in found], name)
        if absent := [] if _text(wanted) in present else several or [wanted]:
            for each in absent:
                one_of(name, _text(each), present)
        found = [index for index in found if _text(rows[index].get(name)) in texts]
    return found


def _values(rows: Sequence[Row], name: str) -> list[str]:
    return list(dict.fromkeys(_text(row.get(name)) for row in rows))


def _text(value: Any) -> str:
    return as_text(value.item() if isinstance(value, np.generic) else value) or "none"
