"""A report: the merged table and figures of several runs, in a folder of its own."""

from collections.abc import Sequence
from pathlib import Path

from ntfas_torch.checks import one_of
from ntfas_torch.results.figures import PATTERNS
from ntfas_torch.results.folder import claim_folder
from ntfas_torch.results.merge import find_runs, merge
from ntfas_torch.results.publish import publish
from ntfas_torch.results.rows import TABLES


def report(
    folders: Sequence[Path], output: Path, against: Sequence[str] | None, pool_seeds: bool
) -> None:
    """Merge the runs in and below `folders`. The same command may bring a report up to date."""
    runs = find_runs(folders)
    series = merge(runs, pool_seeds)
    columns = list(series[0].swept)
    if against is None:
        asked = [name for record in runs.values() for name in record["plot_against"]]
        varying = [name for name in columns if len({str(each.swept[name]) for each in series}) > 1]
        against = [name for name in asked if name in ("snr_db", "seconds")] + varying
    against = [one_of("--against", name, ["snr_db", "seconds", *columns]) for name in against]
    identity = {
        "folders": sorted({str(path.resolve()) for path in folders}),
        "--pool-seeds": pool_seeds,
    }
    with claim_folder(output, {"command": "report", "identity": identity}, (*TABLES, *PATTERNS)):
        publish(output, series, list(dict.fromkeys(against or ["snr_db"])))
