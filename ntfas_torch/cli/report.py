"""`ntfas-report`: merge runs, shards or a multirun into one table and figures."""

import argparse
from pathlib import Path

from ntfas_torch.cli.console import notices, plain_errors
from ntfas_torch.io.atomic import expand_home


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="ntfas-report",
        description="Merge runs into one table and one set of figures. Shards are combined, and "
        "no frame is counted twice. Each option in which the runs differ becomes a column.",
    )
    parser.add_argument("folders", nargs="+", metavar="DIR", help="runs, or folders of runs")
    parser.add_argument("--output", required=True, metavar="DIR", help="where the report goes")
    parser.add_argument(
        "--against",
        action="append",
        metavar="NAME",
        help="the x axis: snr_db, seconds or a swept option. By default the SNR and each option",
    )
    parser.add_argument(
        "--pool-seeds", action="store_true", help="combine runs that differ only in their seed"
    )
    for name, text in (
        ("--bounds", "draw a point without errors at the top of its confidence interval"),
        ("--bands", "shade the confidence intervals"),
    ):
        parser.add_argument(
            name, action=argparse.BooleanOptionalAction, help=f"{text}. By default as in the runs"
        )
    arguments = parser.parse_args()
    with plain_errors(), notices():
        from ntfas_torch.results.report import report  # imported here, so that --help is quick

        folders: list[Path] = [expand_home(folder) for folder in arguments.folders]
        report(
            folders,
            expand_home(arguments.output),
            arguments.against,
            arguments.pool_seeds,
            bounds=arguments.bounds,
            bands=arguments.bands,
        )


if __name__ == "__main__":
    main()
