"""`ntfas-evaluate`: compare receivers on the same simulated frames."""

from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from ntfas_torch.allocator import lasting_imports
from ntfas_torch.cli.launch import Job, launch


def main() -> None:
    launch("evaluate", _run)


def _run(job: Job) -> float | list[float] | None:
    """Evaluate, and return the value of `objective`, if it is given."""
    with lasting_imports():  # imported here, so that --help is quick
        from ntfas_torch.experiments.objective import Objective
        from ntfas_torch.experiments.run import evaluate
        from ntfas_torch.experiments.sweep_points import PER_RUN, expand, value_of

    options, groups = job.options, HydraConfig.get().runtime.choices
    of_job = {
        name: groups[name] if name in groups else value_of(options, name)
        for name in job.swept
        if name not in PER_RUN
    }
    unresolved: Any = OmegaConf.to_container(job.config)
    variants = [
        each._replace(swept=of_job | dict(each.swept)) for each in expand(unresolved, job.typed)
    ]
    named = options["objective"] or []
    objectives = [
        Objective.parse(each, options) for each in (named if isinstance(named, list) else [named])
    ]
    results = evaluate(
        options, variants, job.folder, job.typed, jobs=job.at_once, to_resume=job.to_resume
    )
    values = [objective.value(results.rows) for objective in objectives]
    return values[0] if len(values) == 1 else values or None


if __name__ == "__main__":
    main()
