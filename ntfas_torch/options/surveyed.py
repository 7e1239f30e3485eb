"""The catalog's entry `site`: the receiver of a surveyed site, from its checkpoint."""

from typing import Any

from ntfas_torch.bals.first_stage import fastest_start
from ntfas_torch.errors import InputError
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.options.catalog import tell_of_training
from ntfas_torch.options.targets import WithScenario
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.site import SiteReceiver


@WithScenario
def site(
    schedule: Schedule,
    system: System,
    modulation: Constellation | None,
    channel: Channel | None = None,
    checkpoint: str | None = None,
    **options: Any,
) -> SiteReceiver:
    """`SiteReceiver`. Recorded frames without a `modulation` are taken to have the survey's."""
    if checkpoint is None:
        raise InputError(
            "This receiver needs a surveyed site. Run ntfas-train model.receiver=site output=DIR "
            "with the same channel and surface, or ntfas-train experiment=site output=DIR for that "
            "experiment. Then add checkpoint=DIR/best.ckpt here."
        )
    stored = read_trained(checkpoint)
    init = fastest_start(system)
    receiver = SiteReceiver(schedule, stored, modulation, **{"init": init, **options})
    receiver.site_stage.prepare(schedule)  # once for all workers, and not in a frame's time
    tell_of_training(stored, checkpoint, stored.system, channel)  # a site serves any sizes
    return receiver
