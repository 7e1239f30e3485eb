"""`ntfas-evaluate`: compare receivers on the same simulated frames."""

import copy
import json
import math
from itertools import product
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from ntfas_torch.cli.launch import Job, launch, plain
from ntfas_torch.errors import InputError

MOST_CASES = 1000
_PER_RUN = ("snr_db", "receivers", "frames", "shard", "shards", "target_errors", "output")
"""Options that never become a column."""
_ABSENT = object()


def main() -> None:
    launch("evaluate", _run)


def _run(job: Job) -> None:
    from ntfas_torch.experiments.run import evaluate  # not before --help has had its turn

    options, groups = job.options, HydraConfig.get().runtime.choices
    of_job = {
        name: groups[name] if name in groups else _value(job, name)
        for name in job.swept
        if name not in _PER_RUN
    }
    variants = []
    for values in _sweep_values(job, options["sweep"]):
        config = copy.deepcopy(job.config)
        for name, value in values.items():
            OmegaConf.update(config, name, value, merge=False)
        variants.append((of_job | values, plain(config)))
    evaluate(options, variants, job.folder, job.typed)


def _sweep_values(job: Job, sweep: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of `sweep`. Options under one key, "a,b", move together."""
    axes = []
    for key, values in sweep.items():
        if isinstance(values, dict):  # +sweep.system.users=[4,8] arrives nested
            axes.append(_sweep_values(job, {f"{key}.{k}": v for k, v in values.items()}))
            continue
        names = [name.strip() for name in key.split(",")]
        rows = values if isinstance(values, list) else [values]
        rows = [[row] for row in rows] if len(names) == 1 else rows
        if not rows or any(not isinstance(row, list) or len(row) != len(names) for row in rows):
            raise InputError(
                f"sweep needs a list for {key}, with {len(names)} value(s) in each entry."
            )
        for name in names:
            if name in _PER_RUN or isinstance(_value(job, name), dict):
                raise InputError(f"sweep cannot vary {name}. Use a multirun: -m {name}=a,b.")
        axes.append([dict(zip(names, row, strict=True)) for row in rows])
    if math.prod(map(len, axes)) > MOST_CASES:
        raise InputError(f"sweep has more than {MOST_CASES:,} cases. Split it into several runs.")
    cases = [
        {name: value for part in parts for name, value in part.items()} for parts in product(*axes)
    ]
    # What the user typed pins an option that the experiment would sweep.
    cases = [
        {k: _value(job, k) if k in job.typed else v for k, v in case.items()} for case in cases
    ]
    return list({json.dumps(case): case for case in cases}.values())


def _value(job: Job, name: str) -> Any:
    value = OmegaConf.select(job.config, name, default=_ABSENT)
    if value is _ABSENT:
        raise InputError(f"There is no option {name} to sweep. See --help.")
    return plain(value) if OmegaConf.is_config(value) else value


if __name__ == "__main__":
    main()
