"""A site: the surface and the base station stand still, so all frames share one H."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import whole_number
from ntfas_torch.errors import OptionError
from ntfas_torch.linalg import positive, squared_magnitude
from ntfas_torch.model.channels import Channel, ChannelWrapper, checked_draw, trial_copy
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System

_DRAWS_FOR_MEAN_POWER = 256


class FixedSite(ChannelWrapper):
    """Any drawn channel with one H, which depends on `seed` and not on the run's seed or device.

    G and the direct link are those that the model draws without a site. H is scaled to the
    model's mean power, since a weak draw would otherwise lower the SNR of every frame.
    """

    def __init__(self, model: Channel, seed: int) -> None:
        super().__init__(model)
        self.seed = whole_number("site_seed", seed, least=0, most=2**63 - 1)
        if model.is_recorded:
            raise OptionError(
                "site_seed fixes the H of a drawn channel, but recorded channels bring their own "
                "H. Leave out site_seed, or choose a drawn channel such as channel=geometric."
            )
        self._drawn: dict[tuple[Any, ...], Tensor] = {}

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        key = system.ports, system.ris_elements, draws.device, draws.dtype
        if key not in self._drawn:
            self._drawn[key] = self._draw_site(draws, system)
        user_to_ris = checked_draw(self.model, draws, system)[1]
        return self._drawn[key].repeat(draws.count, 1, 1), user_to_ris

    def draw_direct(self, draws: Draws, system: System) -> Tensor:
        return self.model.draw_direct(draws, system)

    def stored_direct(self, draws: Draws) -> Tensor | None:
        return self.model.stored_direct(draws)

    def _draw_site(self, like: Draws, system: System) -> Tensor:
        """H (1, N, Nr). A built-in model has unit mean power, and a user's is measured."""
        count = 1 if self.is_builtin else _DRAWS_FOR_MEAN_POWER
        draws = _SameOnEveryDevice(self.seed, 0, count, "site", like.device, like.dtype)
        with trial_copy(self.model) as model:
            # A user's model may draw from the global generators, which are restored afterwards.
            torch.default_generator.manual_seed(self.seed)
            np.random.seed(self.seed % 2**32)  # noqa: NPY002
            random.seed(self.seed)
            ris_to_bs = checked_draw(model, draws, system)[0].detach()
        powers = squared_magnitude(ris_to_bs.to(torch.complex128)).mean((1, 2))
        mean_power = 1 if self.is_builtin else powers.mean()
        return (ris_to_bs[:1] * (mean_power / positive(powers[0])).sqrt()).to(like.dtype)


def at_site(channel: Channel, site_seed: int | None) -> Channel:
    """`channel` under the option `site_seed`."""
    return channel if site_seed is None else FixedSite(channel, site_seed)


class _SameOnEveryDevice(Draws):
    """Draws on the CPU and then moves, because a GPU makes other numbers from the same seed."""

    def _draw(
        self,
        stream: str,
        shape: tuple[int, ...],
        fill: Callable[[Tensor, torch.Generator | None], Tensor],
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        on_cpu = Draws(self.seed, self.start, self.count, self.split)
        return on_cpu._draw(stream, shape, fill, dtype).to(self.device)
