"""Channels and port covariances from users' files."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ntfas_torch.checks import whole_number
from ntfas_torch.errors import InputError, Suggestion, with_suggestions
from ntfas_torch.io.channels import read_channels
from ntfas_torch.io.covariance import read_covariance
from ntfas_torch.io.sources import Paths
from ntfas_torch.model.channels import Channel, RecordedChannel
from ntfas_torch.model.covariance import sample_covariance
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System
from ntfas_torch.options.targets import files_digest
from ntfas_torch.options.values import given_names

_LETTERS = {"users": "K", "ports": "N", "ris_elements": "Nr"}

log = logging.getLogger(__name__)


class File(RecordedChannel):
    """`channel=file`: the realisations [start, stop) of a file, or of one file for each link.

    Args:
        given_sizes: the `system` options that the user has set. They help to rank readings.
        options_to_run: gives the further options that a suggested reading needs to run well.

    Attributes:
        digest: of the file's content.
        span: which of the file's realisations these are.
    """

    def __init__(
        self,
        path: Paths | None,
        realisations: Any = None,
        normalise: str = "each",
        names: Mapping[str, str | None] | None = None,
        axes: str | None = None,
        given_sizes: Mapping[str, Any] | None = None,
        options_to_run: Callable[[Channel], Mapping[str, Any]] = lambda _: {},
    ) -> None:
        if path is None:
            raise InputError("channel=file needs channel.path=FILE, a .npz or .mat with H and G.")
        mapped = given_names(names or {})
        ignores_direct = mapped.get("D") == "False" and bool(mapped.pop("D"))
        given = given_sizes or {}
        stored = read_channels(
            path,
            names=mapped,
            axes=axes,
            expected={letter: given[name] for name, letter in _LETTERS.items() if name in given},
            complete=lambda other: options_to_run(
                RecordedChannel(other.ris_to_bs, other.user_to_ris, normalise)
            ),
        )
        log.info(stored.reading)
        for warning in stored.warnings:
            log.warning(warning)
        super().__init__(
            stored.ris_to_bs,
            stored.user_to_ris,
            normalise,
            None if ignores_direct else stored.direct,
        )
        self._direct_fault = "" if ignores_direct else stored.direct_fault
        self.digest, self.span = files_digest(path), range(len(self))
        if realisations is not None:
            if not isinstance(realisations, list) or len(realisations) != 2:
                raise InputError("channel.realisations must be [start,stop], counted from 0.")
            start = whole_number("channel.realisations' start", realisations[0], 0, len(self) - 1)
            stop = whole_number("channel.realisations' stop", realisations[1], start + 1, len(self))
            self.keep(start, stop)

    def keep(self, start: int, stop: int) -> None:
        """Drop all but `start` to `stop - 1` of the present realisations."""
        part = self.part(start, stop)
        self.ris_to_bs, self.user_to_ris = part.ris_to_bs, part.user_to_ris
        self.direct, self.span = part.direct, self.span[start:stop]

    def draw_direct(self, draws: Draws, system: System) -> Tensor:
        self._refuse_unfit_direct()
        return super().draw_direct(draws, system)

    def stored_direct(self, draws: Draws) -> Tensor | None:
        self._refuse_unfit_direct()
        return super().stored_direct(draws)

    def _refuse_unfit_direct(self) -> None:
        if self._direct_fault:
            message = f"direct_db is given, but {self._direct_fault} Correct it, or ignore it."
            drawn = Suggestion({"channel.names.D": False}, "draws a direct link instead")
            raise InputError(with_suggestions(message, [drawn]))


def covariance_from_file(options: Mapping[str, Any], channel: Channel) -> np.ndarray:
    """The covariance that the file holds, or else the sample covariance of its H.

    If that file also gives the frames' channels, the covariance is learned from other realisations
    than those that are tested.
    """
    path, names = options["path"], given_names(options["names"])
    covariance = read_covariance(path, name=names.pop("R", None))
    if covariance is not None:
        return covariance
    stored = read_channels(path, names=names, axes=options["axes"], prefix="covariance.")
    for warning in stored.warnings:
        log.warning(warning)
    learning = np.arange(len(stored.ris_to_bs))
    if isinstance(channel, File) and channel.digest == files_digest(path):
        if len(learning) == 1:
            raise InputError(
                "The covariance would be learned from the one realisation that it is tested on. "
                "Give covariance.path another file."
            )
        if len(channel) == len(learning):
            channel.keep(len(channel) // 2, len(channel))
        learning = np.setdiff1d(learning, channel.span)
        log.info(f"Frames use realisations {channel.span[0]} to {channel.span[-1]} of {path}.")
    log.info(f"The port covariance is learned from {len(learning)} realisations of {path}.")
    return sample_covariance(stored.ris_to_bs[learning])
