"""The size of a multirun, and the end of its jobs when their launcher has gone."""

import math
import os
import threading
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ntfas_torch.cli.console import fail
from ntfas_torch.errors import OptionError, as_typed
from ntfas_torch.schema.evaluation import MOST_CASES

MOST_JOBS = 100_000
_SECONDS_BETWEEN_LOOKS = 0.5


def parsed(overrides: Iterable[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(list(overrides))


def combinations(overrides: Iterable[Override]) -> int:
    """How many combinations the swept values have. A range is counted without listing it."""
    count = 1
    for override in overrides:
        sweep: Any = override.value()
        if override.is_range_sweep():
            if sweep.step == 0 or not math.isfinite(
                span := (sweep.stop - sweep.start) / sweep.step
            ):
                raise OptionError(f"{override.input_line} never ends. Give a finite range.")
            count *= max(math.ceil(span - 1e-9), 0)
        elif isinstance(sweep, ChoiceSweep):
            count *= len(sweep.list)
    return count


def with_sweep_as_list(override: str) -> str:
    """`+sweep.seed=range(3)` as `+sweep.seed=[0,1,2]`. Hydra itself takes a range only with -m."""
    key = override.partition("=")[0]
    if not key.lstrip("+").startswith(("sweep.", "sweep_each.")):
        return override
    if not (sweep := parsed([override])[0]).is_range_sweep():
        return override
    if (count := combinations([sweep])) > MOST_CASES:
        raise OptionError(
            f"{override} has {count:,} values, and a run can have at most {MOST_CASES:,} cases. "
            "Give fewer values. To average over more frames, raise frames."
        )
    return f"{key}={as_typed(list(sweep.sweep_iterator()))}"


class MultirunChecks(Callback):
    """Hydra calls this when it knows the sweeper, and before that lists the jobs."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        sweeper = config.hydra.sweeper
        if not sweeper._target_.endswith("BasicSweeper"):  # the others draw samples from a range
            if config.get("objective", "") is None and "optuna" in sweeper._target_:
                fail(
                    "Optuna needs a number to optimise. Name a column of results.csv, as in "
                    "objective=nmse_db."
                )
            return
        in_file = [f"{name}={values}" for name, values in (sweeper.get("params") or {}).items()]
        by_name = {
            each.key_or_group: each for each in parsed([*in_file, *config.hydra.overrides.task])
        }
        try:
            count = combinations(by_name.values())
        except OptionError as error:  # which Hydra would only print as a warning
            fail(str(error))
        if count > MOST_JOBS:
            fail(
                f"This multirun has {count:,} jobs, and the limit is {MOST_JOBS:,}. Give fewer "
                "values. To average over more frames, raise frames."
            )

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        """Move Optuna's result out of the hidden folder of the launcher's logs."""
        result = Path(config.hydra.sweep.dir) / "optimization_results.yaml"
        if result.parent.name == ".launcher" and result.is_file():
            target = result.parents[1] / result.name
            if not target.exists():
                result.rename(target)


@cache
def end_with_launcher(launcher_pid: int) -> None:
    """End this worker process of joblib if its parent is killed, so that it frees its folder."""

    def watch() -> None:
        while os.getppid() == launcher_pid:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    if os.name == "posix" and os.getpid() != launcher_pid:
        threading.Thread(target=watch, daemon=True).start()
