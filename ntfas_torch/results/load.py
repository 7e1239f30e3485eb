"""`load_results`: stored runs, finished or not, alone or merged."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.results.folder import RECORD, read_record
from ntfas_torch.results.merge import find_runs, merge, warn_if_outdated, warn_if_unfinished
from ntfas_torch.results.record import parse_run
from ntfas_torch.results.report import default_axes, figure_options, report_sources
from ntfas_torch.results.results import Results
from ntfas_torch.results.rows import read_series

_Folder = str | PathLike[str]


def load_results(
    folder: _Folder | Iterable[_Folder], *others: _Folder, pool_seeds: bool = False
) -> Results:
    """Read the results of the runs in these folders and their subfolders.

    Several runs are merged as by `ntfas-report`. With `pool_seeds`, runs that differ only in their
    seed are combined into one. For the folder of a report, this reads the runs that the report was
    made from, in their present state.
    """
    given = (
        [*folder, *others]
        if isinstance(folder, Iterable) and not isinstance(folder, str)
        else [folder, *others]
    )
    folders: list[Path] = []
    merged = False
    for path in (expand_home(Path(each)) for each in given):
        record = read_record(path) if (path / RECORD).is_file() else None
        if record is not None and record["command"] == "report":
            sources, pooled = report_sources(path, record)
            folders, merged, pool_seeds = folders + sources, True, pool_seeds or pooled
        else:
            folders.append(path)
    runs = {path: parse_run(record, path / RECORD) for path, record in find_runs(folders).items()}
    if not runs:
        raise InputError("load_results needs a folder. Give the output of an evaluation.")
    if merged or len(runs) > 1:
        series = merge(runs, pool_seeds)
        return Results(series, default_axes(runs.values(), series), figure_options(runs.values()))
    ((path, run),) = runs.items()
    warn_if_unfinished(path, run)
    warn_if_outdated(path, run)
    series = [replace(each, scores=np.array(each.scores)) for each in read_series(path, run)]
    if not series:
        raise InputError(f"The run in {path} has scored no frame yet. Let it run, and load again.")
    return Results(series, run.plot_against, run.figures)
