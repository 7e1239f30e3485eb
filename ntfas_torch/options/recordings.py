"""Reads a file of recorded frames, and builds the schedule that they were sent under."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ntfas_torch import schema
from ntfas_torch.errors import InputError
from ntfas_torch.io.frames import Recording, read_frames
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.covariance import jakes_covariance
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.options import values
from ntfas_torch.options.channel_files import covariance_from_file

READING_OPTIONS = tuple(
    name for name, option in schema.declared("decode").items() if option.source == "recorded"
)


def read_recording(path: Any, options: Mapping[str, Any]) -> tuple[Recording, Schedule]:
    """The frames in `path`, read as `READING_OPTIONS` and `covariance` say, and their schedule."""
    recording = read_frames(
        path,
        names=values.given_names(options["names"]),
        axes=options["axes"],
        port_base=options["port_base"],
        num_ports=options["ports"],
    )
    direct_link = schema.check("direct_link", options.get("direct_link", "auto"), "decode")
    schedule = Schedule(
        recording.selection,
        recording.phases,
        recording.codes,
        recording.num_ports,
        port_covariance=_port_covariance(recording, options),
        direct_link=(recording.direct_link if direct_link == "auto" else direct_link),
        symbols=recording.received.shape[-1],
        references=recording.reference.shape[-1],
    )
    return recording, schedule


def _port_covariance(recording: Recording, options: Mapping[str, Any]) -> np.ndarray | None:
    if options["covariance"]["path"] is not None:
        return covariance_from_file(options["covariance"], Channel())
    if options["aperture"] is not None:
        return jakes_covariance(recording.num_ports, options["aperture"], options["grid"])
    if (sounded := len(np.unique(recording.selection))) < recording.num_ports:
        raise InputError(
            f"Only {sounded} of the {recording.num_ports} ports are sounded, and the others are "
            "never sounded. To infer them, give aperture=WAVELENGTHS or covariance.path=FILE."
        )
    return None
