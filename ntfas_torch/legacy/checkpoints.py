"""Released names for checkpoints and users' files that the package no longer uses."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ntfas_torch import plugins
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds

KINDS = {name: kind.receiver for name, kind in checkpoint_kinds().items()}


def plain_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """A module's arguments as plain values. Any other object becomes the name of its type."""
    return json.loads(json.dumps(dict(options), default=lambda value: type(value).__name__))


def target_file(entry: Mapping[str, Any]) -> Path | None:
    """The user's file that the entry's target is in, if it is given by a path."""
    return plugins.file_of(str(entry.get("_target_")))
