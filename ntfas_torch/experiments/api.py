"""The comparison from Python."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ntfas_torch.autocast import without_autocast
from ntfas_torch.errors import OptionError
from ntfas_torch.experiments import run
from ntfas_torch.experiments.sweep_points import expand
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.notices import printed_notices
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.results.results import Results


@without_autocast()
def evaluate(**options: Any) -> Results:
    """Compare receivers on the same simulated frames, as `ntfas-evaluate` does.

    Every option of the command is a keyword argument, and a group of options is a dict. `system`
    also takes a `System`, `schedule` a `Schedule`, `channel` a name or a `Channel`, and `effects` a
    list of `Effect`. An entry of `catalog` may be your own class, or a receiver that is already
    built.

    Without `output`, nothing is left on disk. Bad options raise `ValueError`.

    Example:
        >>> results = evaluate(system=System(users=8), receivers=["bals", "crb"], snr_db=[0, 10])
        >>> results.rows, results.plot("nmse")
    """
    with printed_notices():
        unresolved, typed = compose("evaluate", **options)
        whole, sweep_points = resolved(unresolved), expand(unresolved, typed)
        if whole["output"] == "":
            raise OptionError("output is empty. Name a folder, or leave the option out.")
        if whole["output"] is not None:
            return run.evaluate(whole, sweep_points, expand_home(str(whole["output"])), typed)
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return run.evaluate(whole, sweep_points, Path(folder), typed, kept=False)
