"""Writing a file that another program may hold open, as Excel does on Windows."""

import logging
from collections.abc import Callable
from itertools import count
from pathlib import Path

from ntfas_torch.io.atomic import FileInUseError

log = logging.getLogger(__name__)


def deliver(path: Path, write: Callable[[Path], object]) -> None:
    """Call `write` with `path`, or, if that cannot be replaced, with a free name beside it."""
    try:
        write(path)
    except FileInUseError:
        names = (path.with_stem(f"{path.stem}_{number}") for number in count(2))
        spare = next(name for name in names if not name.exists())
        write(spare)
        log.warning(
            f"{path} is open in another program, and is out of date. Use {spare.name} beside it, "
            "or close it and repeat the command with this output."
        )
