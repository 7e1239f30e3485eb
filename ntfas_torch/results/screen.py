"""The table on the screen. It has a block for each metric, with a line for each receiver."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from ntfas_torch.metrics.metric import Metric
from ntfas_torch.results.columns import (
    asked,
    by_sweep,
    ignored_options,
    listed_in,
    swept_columns,
    table_metrics,
    varying_columns,
)
from ntfas_torch.results.table import Row, aligned, as_text, printable

_WIDTH = 120


def screen_table(rows: Sequence[Row]) -> str:
    """The main columns, with a line for each receiver and a column for each SNR.

    At a single SNR, the columns are the values of a swept option.
    """
    blocks = [block for own in by_sweep(rows).values() for block in _blocks(own)]
    return "\n\n".join([*blocks, "\n".join(map(printable, _footnotes(rows)))]) if rows else ""


def _blocks(rows: Sequence[Row]) -> Iterator[str]:
    varying = ["snr_db"] * (_count(rows, ["snr_db"]) > 1) + varying_columns(rows)
    metrics = [metric for metric in table_metrics(rows) if metric.heading]
    if not varying:
        yield from _in_width([_single_point(row, metrics) for row in rows], 1)
        return
    # An option that changes only together with the first one shares the column headings with it.
    first, places = varying[0], _count(rows, varying[:1])
    across = [name for name in varying if _count(rows, [first, name]) == places]
    down = [name for name in varying if name not in across]
    lines: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        lines[row["receiver"], *(_value(row, name) for name in down)].append(row)
    by_snr = sorted(rows, key=lambda row: row["snr_db"])
    empty = {_heading(row, across): "" for row in by_snr}

    is_first = True
    for metric in metrics:
        table = []
        for key, own in lines.items():
            cells = {_heading(row, across): metric.on_screen(row) for row in own}
            if any(cells.values()):
                line = dict(zip([metric.heading, *down], key, strict=True)) | empty | cells
                table.append(line | (_cost(own) if is_first else {}))
        if table:
            is_first = False
            yield from _in_width(table, 1 + len(down))


def _single_point(row: Row, metrics: Sequence[Metric]) -> dict[str, str]:
    cells = {metric.heading: metric.on_screen(row) for metric in metrics}
    return {"receiver": row["receiver"], **cells, **_cost([row])}


def _count(rows: Sequence[Row], names: Sequence[str]) -> int:
    """The number of different combinations of these options' values."""
    return len({tuple(_value(row, name) for name in names) for row in rows})


def _cost(rows: Sequence[Row]) -> dict[str, str]:
    """The last cells of a line: its mean iterations, its time per frame and its failed frames."""
    frames = sum(row["frames"] for row in rows)
    iterations = sum((row["iterations"] or 0) * row["frames"] for row in rows) / frames
    return {
        "iterations": f"{iterations:.1f}" if iterations else "",
        "ms/frame": f"{1e3 * sum(row['seconds'] for row in rows) / frames:.3f}",
        "failed": str(sum(row["failed"] or 0 for row in rows) or ""),
    }


def _footnotes(rows: Sequence[Row]) -> Iterator[str]:
    least, most = (pick(row["frames"] for row in rows) for pick in (min, max))
    frames = f"{least} frames a point" if least == most else f"{least} to {most} frames a point"
    fixed = [name for name in ("snr_db", *swept_columns(rows)) if _count(rows, [name]) == 1]
    picked = {name for row in rows for name in (row.get("auto") or "").split()}
    settings = [f"{name}={_value(rows[0], name)}" for name in fixed if name not in picked]
    yield ", ".join([frames, *settings]) + "."
    for name in sorted(picked):
        sizes = dict.fromkeys(str(row[name]) for row in rows if asked(row, name) == "auto")
        yield f"{name}=auto gave {', '.join(sizes)}."
    caveats: dict[str, list[str]] = defaultdict(list)
    for receiver in dict.fromkeys(row["receiver"] for row in rows):
        own = ignored_options([row for row in rows if row["receiver"] == receiver])
        caveats[", ".join(own)].append(receiver)
    for options, receivers in caveats.items():
        if options:
            yield f"Outside the model of {', '.join(receivers)}: {options}."
    yield from _limits_of_intervals(rows)


def _shared_draws(options: Sequence[str]) -> Iterator[str]:
    if "site_seed" in options:
        yield (
            "All frames share one draw of the channel H (site_seed). The confidence intervals "
            "leave that draw out."
        )
        yield (
            "To see how much it matters, repeat the run with other values of site_seed. The "
            "receiver site needs a new survey for each."
        )
    if errors := [name for name in options if name != "site_seed"]:
        yield (
            f"All frames share one draw of the surface's errors ({', '.join(errors)}). The "
            "confidence intervals leave that draw out."
        )
        yield "To see how much it matters, compare several draws: +sweep.seed=[0,1,2]."


def _limits_of_intervals(rows: Sequence[Row]) -> Iterator[str]:
    if options := listed_in(rows, "drawn_once"):
        yield from _shared_draws(options)
    for metric in listed_in(rows, "unreliable"):
        marked = [row for row in rows if metric in listed_in([row], "unreliable")]
        receivers = ", ".join(dict.fromkeys(row["receiver"] for row in marked))
        yield (
            f"The confidence interval of {metric} is unreliable in {len(marked)} row(s), of "
            f"{receivers}: rare frames may be missing."
        )
        if metric == "nmse":
            yield 'The median, nmse_median_db, and plot("nmse_cdf") describe such rows better.'


def _in_width(table: Sequence[dict[str, str]], labels: int) -> Iterator[str]:
    """The table, in several parts if it is too wide. Each repeats the first `labels` columns."""
    widths = {name: 2 + max(len(name), *(len(line[name]) for line in table)) for name in table[0]}
    names = [name for name in widths if any(line[name] for line in table)]
    parts = [names[:labels]]
    for name in names[labels:]:
        if len(parts[-1]) > labels and sum(map(widths.__getitem__, [*parts[-1], name])) > _WIDTH:
            parts.append(names[:labels])
        parts[-1].append(name)
    for part in parts:
        yield aligned([{name: line[name] for name in part} for line in table])


def _value(row: Row, name: str) -> str:
    return as_text(asked(row, name)) or "none"


def _heading(row: Row, names: Sequence[str]) -> str:
    texts = []
    for name in names:
        value, option = _value(row, name), name.rpartition(".")[2]
        is_word = isinstance(row.get(name), str) and name in ("checkpoint", "channel", "modulation")
        texts.append(
            f"{value} dB" if name == "snr_db" else value if is_word else f"{option}={value}"
        )
    return ",".join(texts)
