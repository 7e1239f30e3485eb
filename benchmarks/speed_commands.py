"""Where a sweep spends its time, and what a training step costs."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch
from hydra import compose, initialize_config_dir

from benchmarks.timing import FRAMES, SNR_DB, floor_job, interleaved, print_table, threads
from ntfas_torch import simulate
from ntfas_torch.cli.known_options import CONF
from ntfas_torch.cli.launch import plain
from ntfas_torch.experiments import scoring
from ntfas_torch.experiments.case import build_case
from ntfas_torch.experiments.methods import FrameBatch, SemiBlind
from ntfas_torch.experiments.monte_carlo import sweep
from ntfas_torch.options.scenario import Scenario, build_scenario
from ntfas_torch.results.store import ScoreFile
from ntfas_torch.training.losses import log_loss
from ntfas_torch.training.module import UnrolledTraining
from ntfas_torch.training.plan import GROUP, build_plan, build_receiver

_PHASES = {
    "drawing": [(Scenario, "truth"), (FrameBatch, "received")],
    "receiving": [(SemiBlind, "__call__")],
    "designing": [(scoring, "rate")],
}


def _options(command: str, *overrides: str) -> dict[str, Any]:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose(command, list(overrides)))


def split_sweep(device: torch.device, rounds: int = 5) -> None:
    """The real loop, with a stopwatch around each of its phases."""
    case = build_case(_options("evaluate", "receivers=[fast]", "frames=1024", f"device={device}"))
    frames = simulate(case.scenario.schedule, FRAMES, SNR_DB, device=device)
    floor = floor_job(frames, case.scenario.schedule.mixing(frames.ris_to_bs, frames.user_to_ris))
    spent: list[Counter[str]] = []

    def timed(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = scoring.clock(device)
            result = function(*arguments)
            spent[-1][phase] += scoring.clock(device) - start
            return result

        return call

    def run(_: int) -> None:
        spent.append(Counter())
        with TemporaryDirectory() as folder:
            files = [ScoreFile(Path(folder), 0, point) for point in range(len(case.snr_db))]
            timed("all, with storing", list)(sweep(case, files))

    with threads(1), ExitStack() as stack:
        for phase, places in _PHASES.items():
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, timed(phase, getattr(owner, name))))
        least = interleaved({"sweep": run, "floor": floor}, rounds, device)["floor"] / FRAMES
    rows = []
    for phase in spent[0]:
        each = median(own[phase] for own in spent[1:]) / (len(case.frames) * len(case.snr_db))
        rows.append([phase, f"{1e3 * each:.3f}", f"{each / least:.2f}"])
    title = f"A sweep of `fast` over {len(case.snr_db)} SNR points, 1 thread"
    print_table(title, ["", "ms per frame and point", "Floors"], rows)


def time_training(device: torch.device, rounds: int = 10) -> None:
    """Drawing, forward, backward and Adam, for one batch."""

    def job(*overrides: str) -> Callable[[int], None]:
        options = _options("train", f"device={device}", *overrides)
        scenario = build_scenario(options)
        receiver, plan = build_receiver(options["model"], scenario), build_plan(options, scenario)
        module = UnrolledTraining(receiver, plan).to(device)
        optimizer = module.configure_optimizers()["optimizer"]

        def step(index: int) -> None:
            optimizer.zero_grad()
            log_loss(module.receive(*module.training_frames(index, 0))[1], GROUP).backward()
            optimizer.step()

        return step

    models = (), ("system.users=8", "model.init=free", "model.layers=10")
    jobs = {f"`{' '.join(own)}`" if own else "default": job(*own) for own in models}
    columns = []
    for count in (1, 2):
        with threads(count):
            columns.append(interleaved(jobs, rounds, device))
    rows = [[name, *(f"{1e3 * column[name]:.0f}" for column in columns)] for name in jobs]
    print_table("A training step of 64 frames", ["", "ms, 1 thread", "ms, 2 threads"], rows)
