"""Released names of the checkpoints that the package no longer uses."""

from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds

KINDS = {name: kind.receiver for name, kind in checkpoint_kinds().items()}
