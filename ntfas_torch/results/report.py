"""A report: the merged table and figures of several runs, in a folder of its own."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError
from ntfas_torch.metrics.user_metric import stored_metrics
from ntfas_torch.results.columns import varying_columns
from ntfas_torch.results.folder import RECORD, claim_folder
from ntfas_torch.results.merge import find_runs, merge
from ntfas_torch.results.plotting.figures import file_patterns
from ntfas_torch.results.publish import PRODUCTS, publish
from ntfas_torch.results.record import FigureOptions, RunRecord, parse_run
from ntfas_torch.results.rows import Series


def report(
    folders: Sequence[Path],
    output: Path,
    against: Sequence[str] | None,
    pool_seeds: bool,
    *,
    bounds: bool | None = None,
    bands: bool | None = None,
) -> None:
    """Merge the runs in and below `folders`. The same command may bring a report up to date.

    The figures have `bounds` and `bands` if a run asked for them, unless these say otherwise.
    """
    runs = {path: parse_run(record, path / RECORD) for path, record in find_runs(folders).items()}
    series = merge(runs, pool_seeds)
    if against is None:
        against = default_axes(runs.values(), series)
    choices = ["snr_db", "seconds", *series[0].swept]
    against = list(dict.fromkeys(one_of("--against", name, choices) for name in against))
    identity = {
        "folders": sorted({str(path.resolve()) for path in folders}),
        "--pool-seeds": pool_seeds,
    }
    metrics = stored_metrics({name: None for each in series for name in each.sample.scores})
    products = *PRODUCTS, *file_patterns(metric.name for metric in metrics if metric.heading)
    with claim_folder(output, {"command": "report", "identity": identity}, products):
        options = figure_options(runs.values()).updated(bounds, bands)
        publish(output, series, against or ["snr_db"], options)


def report_sources(folder: Path, record: Mapping[str, Any]) -> tuple[list[Path], bool]:
    """The folders that the report in `folder` was made from, and whether it pools seeds."""
    sources = record["identity"].get("folders")
    if not isinstance(sources, list) or not all(isinstance(each, str) for each in sources):
        raise InputError(f"{folder / RECORD} is damaged. Give the folders of the runs themselves.")
    for source in sources:
        if not Path(source).is_dir():
            raise InputError(
                f"The report in {folder} was made from {source}, which is no longer there. Give "
                "the folders of the runs themselves."
            )
    return [Path(each) for each in sources], bool(record["identity"].get("--pool-seeds"))


def default_axes(runs: Collection[RunRecord], series: Sequence[Series]) -> list[str]:
    """The x axes of a report: each option that varies, and the SNR or time if a run used them."""
    asked = [name for run in runs for name in run.plot_against if name in ("snr_db", "seconds")]
    rows = [{**each.swept, "auto": " ".join(each.case.chosen)} for each in series]
    return list(dict.fromkeys(asked + varying_columns(rows)))


def figure_options(runs: Collection[RunRecord]) -> FigureOptions:
    return FigureOptions(
        any(run.figures.bounds for run in runs), any(run.figures.bands for run in runs)
    )
