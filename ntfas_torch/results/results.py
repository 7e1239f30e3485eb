"""`Results`: the rows, per-frame scores and figures of an evaluation, in memory."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError
from ntfas_torch.results.columns import swept_columns, with_all_columns
from ntfas_torch.results.file_names import file_names, with_names
from ntfas_torch.results.plotting import figures
from ntfas_torch.results.record import FigureOptions
from ntfas_torch.results.rows import Series, table_rows
from ntfas_torch.results.screen import screen_table
from ntfas_torch.results.table import Row, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """What `evaluate` and `load_results` return. Printing it shows the command's table.

    Attributes:
        rows: a dict for each row of `results.csv`, with None for an empty cell.
        user_rows: the same for `results_by_user.csv`. It is empty without `per_user=true`.
    """

    def __init__(
        self,
        series: Sequence[Series],
        against: Sequence[str] = ("snr_db",),
        figures: FigureOptions | None = None,
    ) -> None:
        self._series, self._against = list(series), list(against) or ["snr_db"]
        self._figures = figures or FigureOptions()
        self._labels = {each.receiver: each.label for each in series}
        self._rows = table_rows(series)
        # Users get copies, so that sorting or editing their rows changes no figure.
        self.rows, self.user_rows = [dict(row) for row in self._rows], self._user_rows()
        digests = {value for each in series for value in each.case.digests.values()}
        self._names = file_names(self._rows, digests)

    def scores(
        self, receiver: str, snr_db: float | None = None, where: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The scores of each frame behind one row, as a structured NumPy array (F,).

        It has fields such as `nmse` (the normalised mean squared error) and `bit_errors`.

        `where` gives the swept options, as in {"system.users": 8}. An option that has only one
        value in these results may be left out, and so may `snr_db`.
        """
        rows = self._rows
        wanted = {"receiver": receiver, **({} if snr_db is None else {"snr_db": snr_db})}
        found = _matching(rows, wanted | dict(where or {}))
        if len(found) > 1:
            names = ["snr_db", *swept_columns(rows), "varied"]
            values = {name: _values([rows[index] for index in found], name) for name in names}
            needed = [f"{name} ({', '.join(own)})" for name, own in values.items() if len(own) > 1]
            if needed:
                raise InputError(f"{len(found)} rows fit. Also choose {' and '.join(needed)}.")
        return np.array(self._series[found[0]].scores)

    def plot(
        self,
        metric: str = "nmse",
        against: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        per_user: bool = False,
        bounds: bool | None = None,
        bands: bool | None = None,
    ) -> "Figure":
        """A figure as the run draws it. A notebook shows it, and its `savefig` saves it.

        Args:
            metric: `nmse`, or any column of numbers, such as `ber`, `outage` or `iterations`.
                `NAME_cdf`, such as `nmse_cdf`, draws the cumulative distribution of a score over
                the frames.
            against: `snr_db`, `seconds` or a swept option. By default the run's first axis.
            where: a value, or a list of them, for any of `receiver`, `snr_db` and the options.
            per_user: a curve for each user, if the run has kept their scores.
            bounds: whether a point without errors is drawn at the upper end of its interval.
            bands: whether the 95% intervals are shaded.
        """
        from ntfas_torch.results.plotting import cdf  # it imports Matplotlib

        if per_user and not self.user_rows:
            raise InputError("These results have no scores of single users. Use per_user=true.")
        rows = self._user_rows() if per_user else self._rows
        indices = _matching(rows, where or {})
        chosen = with_names([rows[index] for index in indices], self._names)
        options = self._figures.updated(bounds, bands)
        if not str(metric).endswith(cdf.SUFFIX):
            return figures.plot(chosen, self._labels, metric, against or self._against[0], options)
        if against is not None:
            raise InputError(f"The x axis of {metric} is the score itself. Leave out against.")
        samples = [
            sample
            for each in self._series
            for sample in (each.user_samples if per_user else [each.sample])
        ]
        samples = [samples[index] for index in indices]
        return cdf.plot_cdf(chosen, samples, self._labels, metric, options.bands)

    def __repr__(self) -> str:
        return screen_table(with_names(self._rows, self._names))

    def _draw(self, folder: Path) -> None:
        """Write all figures of the run."""
        for rows, ending in ((self._rows, ""), (self._user_rows(), "_by_user")):
            shown = with_names(rows, self._names)
            figures.draw_results(folder, shown, self._labels, self._against, self._figures, ending)

    def _user_rows(self) -> list[dict[str, Any]]:
        return with_all_columns([row for each in self._series for row in each.user_rows()])


def _matching(rows: Sequence[Row], where: Mapping[str, Any]) -> list[int]:
    """The indices of the rows that have each value of `where`, or one of a list of values."""
    found = list(range(len(rows)))
    for name, wanted in where.items():
        one_of("column", name, ["receiver", "snr_db", *swept_columns(rows), "varied"])
        present = _values([rows[index] for index in found], name)
        # A list may itself be an option's value.
        several = isinstance(wanted, list | tuple) and wanted and _text(wanted) not in present
        texts = {one_of(name, _text(each), present) for each in (wanted if several else [wanted])}
        found = [index for index in found if _text(rows[index].get(name)) in texts]
    return found


def _values(rows: Sequence[Row], name: str) -> list[str]:
    return list(dict.fromkeys(_text(row.get(name)) for row in rows))


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_text, value))}]"
    plain = value.item() if isinstance(value, np.generic) else value
    return as_text(str(plain) if isinstance(plain, Path) else plain) or "none"
