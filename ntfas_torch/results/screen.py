"""The table on the screen."""

from collections.abc import Mapping, Sequence
from typing import Any

from ntfas_torch.results.columns import swept_columns
from ntfas_torch.results.table import aligned, as_text


def screen_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """The main columns. A BER without errors is shown as its upper bound."""

    def number(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    swept = swept_columns(rows)
    return aligned(
        [
            {
                "receiver": row["receiver"],
                **{name: as_text(row.get(name)) for name in swept},
                "SNR dB": f"{row['snr_db']:g}",
                "frames": str(row["frames"]),
                "BER": f"<{row['ber_high']:.1e}" if row["ber"] == 0 else number(row["ber"], ".2e"),
                "NMSE dB": number(row["nmse_db"], ".2f"),
                "bit/s/Hz": number(row["spectral_efficiency"], ".2f"),
                "iterations": number(row["iterations"], ".1f"),
                "ms/frame": f"{1e3 * row['seconds'] / row['frames']:.3f}",
                "failed": number(row["failed"] or None, "d"),
            }
            for row in rows
        ]
    )
