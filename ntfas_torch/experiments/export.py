"""A run's first frames as files, for other programs to decode."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ntfas_torch import schema
from ntfas_torch.errors import InputError
from ntfas_torch.experiments.case import Case
from ntfas_torch.io.frames import Recording
from ntfas_torch.io.write import write_frames

PATTERN = "frames_*snr*"
_MOST_BYTES = 2**31 - 2**10


def checked_export(options: Mapping[str, Any], case: Case) -> tuple[int, str]:
    """How many frames to export, and the files' suffix."""
    count = min(schema.check("export.frames", options["frames"]), len(case.frames))
    most = _MOST_BYTES // (case.scenario.system.largest_array * case.scenario.dtype.itemsize)
    if count > most:
        raise InputError(f"export.frames can be at most {most:,} here, which fills 2 GiB.")
    return count, schema.check("export.format", options["format"])


def export_frames(case: Case, count: int, suffix: str, stem: Path) -> None:
    """Write `<stem>snr<dB>.<suffix>` for each SNR. A `.mat` has the frame axis last."""
    schedule, truth = case.scenario.schedule, case.batch(0, count).truth
    signal = truth.signal(schedule)
    for snr_db in case.snr_db:
        recording = Recording(
            truth.add_noise(signal, snr_db).numpy(force=True),
            truth.reference.numpy(force=True),
            schedule.selection_values,
            schedule.num_ports,
            schedule.phase_values,
            schedule.code_values,
            truth.seen_ris_to_bs(schedule).numpy(force=True),
            truth.user_to_ris.numpy(force=True),
            truth.symbols.numpy(force=True),
            frame_axis="last" if suffix == "mat" else "first",
            direct=None if truth.direct is None else truth.direct.numpy(force=True),
            bits=None if truth.bits is None else truth.bits.numpy(force=True).astype("uint8"),
            direct_link=schedule.direct_link,
        )
        write_frames(stem.with_name(f"{stem.name}snr{snr_db:.10g}.{suffix}"), recording)
