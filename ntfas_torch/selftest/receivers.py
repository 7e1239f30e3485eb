"""Each entry of the catalog, on a device and on the CPU, with the same frames."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from ntfas_torch.coding.ldpc import MissingSionna
from ntfas_torch.experiments.case import Case, build_case
from ntfas_torch.experiments.methods import FrameBatch
from ntfas_torch.experiments.scoring import score_outcome
from ntfas_torch.metrics.bounds import cascade_crb
from ntfas_torch.model.draws import PRECISIONS
from ntfas_torch.model.frames import noise_variance
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.selftest.finding import FRAMES, SNR_DB, Finding, decibels, on_host, silence

_NEEDS: dict[str, dict[str, Any]] = {"turbo": {"code": "ldpc"}, "pilots": {"system.references": 32}}
_MOST_BER = 0.01
_DB_FROM_BOUNDS = 1.5
_DB_FROM_CPU = 0.1
"""Rounding can make a frame stop one iteration earlier or later, which changes its NMSE by less."""


def receiver(name: str, device: torch.device) -> Iterator[Finding]:
    """Test one receiver. It is skipped if it needs a library that is not installed."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        needs = _surveyed(Path(folder), device) if name == "site" else _NEEDS.get(name, {})
        yield from _compare(name, device, needs)


def _surveyed(folder: Path, device: torch.device) -> dict[str, Any]:
    """The options of a run at a site of the default system, after a short survey of it."""
    from ntfas_torch.training.api import train  # Lightning loads slowly

    model = {"receiver": "site", "survey_frames": 32, "sparse_steps": 2}
    with silence():
        train(model, site_seed=1, snr_db=SNR_DB, steps=2, device=device).save(folder / "site.ckpt")
    return {"site_seed": 1, "checkpoint": folder / "site.ckpt"}


@torch.no_grad()
def _compare(name: str, device: torch.device, needs: dict[str, Any]) -> Iterator[Finding]:
    given = {"receivers": [name], "device": "cpu", "precision": "double", **needs}
    options = resolved(compose("evaluate", **given)[0])
    try:
        case = build_case(options)
    except MissingSionna:
        return
    expected = _scores(case, name, _batch(case, name))
    found = []
    for precision, dtype in PRECISIONS.items():
        here = _batch(replace(case, scenario=replace(case.scenario, dtype=dtype)), name)
        there = FrameBatch(replace(here.draws, device=device), here.truth.to(device))
        own = build_case(options | {"device": str(device), "precision": precision})
        found.append(_scores(own, name, there))

    yield Finding("failed frames", sum(each["failed"].sum() for each in found), 0)
    if "bit_errors" in expected:
        errors = np.max([each["bit_errors"].mean() for each in found])
        yield Finding("BER", errors / case.record()["bits_per_frame"], _MOST_BER)
    if "nmse" in expected:
        gaps = [abs(10 * np.log10(each["nmse"] / expected["nmse"])) for each in found]
        yield Finding("NMSE of a frame, dB from the CPU's", np.max(gaps), _DB_FROM_CPU)
        low, high = _bounds(case, name)
        if name == "site":  # it knows H, which leaves Nr K of the Nr (N + K - 1) unknowns
            system = case.scenario.system
            low -= 10 * np.log10((system.ports + system.users - 1) / system.users)
        levels = np.array([decibels(each["nmse"]) for each in found])
        outside = np.max(abs(levels - levels.clip(low, high)))
        yield Finding("mean NMSE, dB outside the two bounds", outside, _DB_FROM_BOUNDS)


def _batch(case: Case, name: str) -> FrameBatch:
    return case.batch(0, FRAMES).carrying(case.methods[name].payload)


def _scores(case: Case, name: str, batch: FrameBatch) -> dict[str, np.ndarray]:
    outcome = case.methods[name].method(batch, SNR_DB)
    return {key: on_host(each) for key, each in score_outcome(outcome, batch).items()}


def _bounds(case: Case, name: str) -> list[float]:
    """The Cramér-Rao bounds in dB, from the CPU, with all symbols known and with one."""
    truth, system = _batch(case, name).truth, case.scenario.system
    factors = truth.ris_to_bs, truth.user_to_ris, truth.symbols
    variance = noise_variance(system.users, SNR_DB)
    return [
        decibels(variance * cascade_crb(case.scenario.schedule, *factors, known))
        for known in (system.symbols, 1)
    ]
