"""One evaluation in its folder, from the start or from where it stopped."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from ntfas_torch import schema
from ntfas_torch.errors import InputError
from ntfas_torch.experiments import export, workers
from ntfas_torch.experiments.case import Case, build_case
from ntfas_torch.experiments.monte_carlo import Point
from ntfas_torch.experiments.options import RunOptions
from ntfas_torch.experiments.preflight import tell_of_models, warn_of_long_frames, warn_of_unused
from ntfas_torch.experiments.scheduler import score_points, show_progress, worker_count
from ntfas_torch.experiments.sweep_points import SweepPoint, value_of
from ntfas_torch.model.frames import SNR_DEFINITION
from ntfas_torch.results.folder import claim_folder
from ntfas_torch.results.plotting.figures import file_patterns
from ntfas_torch.results.publish import PRODUCTS, publish_run, update_tables
from ntfas_torch.results.results import Results
from ntfas_torch.results.store import ScoreFile

log = logging.getLogger(__name__)


def evaluate(
    options: Mapping[str, Any],
    variants: Sequence[SweepPoint | tuple[Mapping[str, Any], Mapping[str, Any]]],
    folder: Path,
    typed: Collection[str] = (),
    *,
    kept: bool = True,
    jobs: int = 1,
    to_resume: str | None = None,
) -> Results:
    """Run each case, and store its scores in `folder`.

    Args:
        options: the run's options, as in `conf/evaluate.yaml`.
        variants: its cases.
        folder: where the scores go.
        typed: the options that the user gave.
        kept: false if the folder is a temporary one, which needs no tables or figures.
        jobs: how many runs share this machine.
        to_resume: the option that resumes the run, if that is not `output=folder`.
    """
    each = [SweepPoint(*variant) for variant in variants]
    against = each[0].options["plot_against"]  # checkpoints of several depths add "depth" to it
    own = RunOptions.parse({**options, "plot_against": against}, each[0].swept)
    build = partial(_build_case, each, typed, jobs)
    cases = [build(index) for index in range(len(each))]
    warn_of_unused(each, cases, typed)
    tell_of_models(cases)
    warn_of_long_frames(cases)
    count = worker_count(own.workers, cases, jobs)
    exports = [export.checked_export(options["export"], case) for case in cases]
    if not kept and any(frames for frames, _ in exports):
        raise InputError("export.frames needs a folder for its files. Give output.")
    record = _record(options, own, each, cases)
    own_figures = file_patterns(metric.name for metric in cases[0].metrics.own)
    products = *PRODUCTS, *own_figures, "scores/*", export.PATTERN
    with claim_folder(folder, record, products) as resuming:
        if resuming:
            log.info(f"Carrying on with the run in {folder}.")
        for index, (case, (frames, suffix)) in enumerate(zip(cases, exports, strict=True)):
            if frames:
                stem = f"frames_case{index}_" if len(cases) > 1 else "frames_"
                export.export_frames(case, frames, suffix, folder / stem)
        points = [
            [
                Point(case, snr_db, ScoreFile(folder, index, at))
                for at, snr_db in enumerate(case.snr_db)
            ]
            for index, case in enumerate(cases)
        ]
        save = partial(update_tables, folder, record) if kept else lambda: None
        try:
            with closing(score_points(cases, points, build, count, own.workers is None)) as work:
                show_progress(work, [point for row in points for point in row], save)
        except (KeyboardInterrupt, workers.WorkerError):
            if kept:
                save()
                again = to_resume or f"output={folder}"
                log.info(f"\nThe scores so far are kept. To carry on, repeat with {again}")
            raise
        return publish_run(folder, record, files=kept)


def _build_case(
    variants: Sequence[SweepPoint], typed: Collection[str], jobs: int, index: int
) -> Case:
    # A receiver joins all cases or none, so that its curve has no gaps.
    joining = [
        name
        for name, switches in variants[0].options.get("joining_receivers", {}).items()
        if any(value_of(v.options, s) not in (None, 0, "none") for v in variants for s in switches)
    ]
    swept, options, _ = variants[index]
    return build_case(options, {*typed, *swept}, joining, jobs)


def _record(
    options: Mapping[str, Any],
    own: RunOptions,
    variants: Sequence[SweepPoint],
    cases: Sequence[Case],
) -> dict[str, Any]:
    """The content of `run.json`. Its identity has files' digests in place of their paths."""
    extent = [each for each in schema.declared().values() if each.role is schema.EXTENT]
    identity = {each.name: options[each.name] for each in extent if each.per_run}
    records = []
    for index, ((swept, _, varied), case) in enumerate(zip(variants, cases, strict=True)):
        decisive = {"snr_db": case.snr_db, "receivers": list(case.methods), **case.settings}
        decisive |= {key: f"one with digest {value}" for key, value in case.digests.items()}
        in_use = schema.settings(variants[index].options, schema.EXTENT)
        decisive |= {each.name: in_use.get(each.name) for each in extent if not each.per_run}
        decisive["gpu"] = case.gpu
        prefix = f"in case {index}, " if index else ""
        identity |= {prefix + key: value for key, value in decisive.items()}
        records.append({"swept": swept, **({"varied": varied} if varied else {}), **case.record()})
    return {
        "command": "evaluate",
        "config": options,
        "snr_definition": SNR_DEFINITION,
        "device": str(cases[0].scenario.device),
        "plot_against": own.plot_against,
        "cases": records,
        "identity": identity,
    }
