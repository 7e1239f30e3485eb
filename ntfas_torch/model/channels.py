"""Channel models. H has entries of unit power and G of power 1/Nr, so that E|Phi|² = 1."""

import copy
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import one_of, real_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex, energy
from ntfas_torch.model.covariance import checked_covariance, jakes_covariance, square_root
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System


class Channel:
    """The base class of channel models.

    A subclass implements `draw`, and takes all its random numbers from `draws`. The other methods
    are optional.

    Attributes:
        user_antennas: L, the antennas of each user. The K streams then belong to K/L users, and
            each user has one oscillator.
        is_recorded: whether the model replays given channels instead of drawing them.
    """

    user_antennas: int = 1
    is_recorded: bool = False

    @property
    def is_builtin(self) -> bool:
        """Whether the package defines the model. Only a user's own is checked before a run."""
        return type(self.unwrapped).__module__.startswith("ntfas_torch.")

    @property
    def unwrapped(self) -> "Channel":
        """The model itself, without the wrappers that `channel.normalise` and `site_seed` add."""
        return self

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        """H (frames, N, Nr) and G (frames, Nr, K), with the device and dtype of `draws`."""
        raise NotImplementedError

    def sizes(self) -> dict[str, int]:
        """The fields of `System` that this model fixes, such as {"ports": 40}."""
        return {}

    def port_covariance(self, system: System) -> np.ndarray | None:
        """The covariance (N, N) of a column of H, if a receiver could know it beforehand."""
        return None

    def surface_grid(self, system: System) -> tuple[int, int] | None:
        """The rows and columns in which the surface's elements lie, if the model places them."""
        return None

    def draw_direct(self, draws: Draws, system: System) -> Tensor:
        """A direct link D (frames, N, K) of unit power, with the port covariance of H.

        For each user, a separate H is drawn, and its columns are added with random weights.
        """
        weights = draws.normal("direct", system.users, system.ris_elements, 1)
        weights = weights * energy(weights).rsqrt()[..., None, None]
        streams = (replace(draws, split=f"{draws.split}/direct {k}") for k in range(system.users))
        links = (checked_draw(self, stream, system)[0] for stream in streams)
        return torch.cat([h @ mix for h, mix in zip(links, weights.unbind(1), strict=True)], -1)

    def stored_direct(self, draws: Draws) -> Tensor | None:
        """The model's own D (frames, N, K) at its stored level, or None if it has none."""
        return None


class ChannelWrapper(Channel):
    """A channel that changes what another `model` draws, and passes on its sizes and geometry."""

    def __init__(self, model: Channel) -> None:
        self.model = model
        self.user_antennas, self.is_recorded = model.user_antennas, model.is_recorded

    @property
    def unwrapped(self) -> Channel:
        return self.model.unwrapped

    def sizes(self) -> dict[str, int]:
        return self.model.sizes()

    def port_covariance(self, system: System) -> np.ndarray | None:
        return self.model.port_covariance(system)

    def surface_grid(self, system: System) -> tuple[int, int] | None:
        return self.model.surface_grid(system)


@contextmanager
def trial_copy(channel: Channel) -> Iterator[Channel]:
    """A copy for a test draw. Afterwards, all global random generators are restored."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        model = copy.deepcopy(channel)
    except (TypeError, RuntimeError):  # it holds an open file, or the like
        model = channel
    try:
        with torch.random.fork_rng(devices=[]):
            yield model
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])


def checked_draw(channel: Channel, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
    """`channel.draw`, with the types and shapes checked, since the model may be a user's."""
    users, elements, name = system.users, system.ris_elements, type(channel).__name__
    expected = (draws.count, system.ports, elements), (draws.count, elements, users)
    drawn = channel.draw(draws, system)
    links = list(drawn) if isinstance(drawn, tuple | list) else [drawn]
    if len(links) != 2 or not all(isinstance(link, Tensor | np.ndarray) for link in links):
        found = " and ".join(type(link).__name__ for link in links)
        raise InputError(f"{name}.draw must return the two tensors H and G, and gave {found}.")
    if (shapes := tuple(tuple(link.shape) for link in links)) != expected:
        raise InputError(
            f"{name} gave H and G of shapes {shapes}, but the system needs (frames, N, Nr) and "
            f"(frames, Nr, K) = {expected}."
        )
    ris_to_bs, user_to_ris = (as_complex(link).to(draws.device, draws.dtype) for link in links)
    return ris_to_bs, user_to_ris


class Rayleigh(Channel):
    """Rayleigh fading: all entries of H and G are independent complex Gaussians."""

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        ris_to_bs = draws.normal("H", system.ports, system.ris_elements)
        user_to_ris = draws.normal("G", system.ris_elements, system.users)
        return ris_to_bs, user_to_ris / math.sqrt(system.ris_elements)


class Rician(Rayleigh):
    """Rayleigh scattering plus one line-of-sight path per link, which is `k_factor_db` stronger.

    Ports and elements lie on lines at half a wavelength's spacing. Every path has a uniform phase
    and angles uniform in (-90°, 90°), drawn anew in each frame.
    """

    def __init__(self, k_factor_db: float = 5.0) -> None:
        self.k_factor_db = real_number("channel.k_factor_db", k_factor_db, -100, 100)

    def surface_grid(self, system: System) -> tuple[int, int]:
        return 1, system.ris_elements

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        def paths(stream: str, antennas: int, count: int) -> Tensor:
            angle, offset = draws.uniform(stream, 2, 1, count).unbind(1)
            place = torch.arange(antennas, device=draws.device)[:, None]
            return torch.exp(1j * math.pi * (place * torch.cos(math.pi * angle) + 2 * offset))

        elements = system.ris_elements
        direct_h = paths("arrival", system.ports, 1) * paths("departure", elements, 1).mT
        direct_g = paths("users", elements, system.users) / math.sqrt(elements)
        scattered_h, scattered_g = super().draw(draws, system)
        share = 1 / (1 + 10 ** (self.k_factor_db / 10))
        direct, scattered = math.sqrt(1 - share), math.sqrt(share)
        return (
            direct * direct_h + scattered * scattered_h,
            direct * direct_g + scattered * scattered_g,
        )


class Correlated(Rayleigh):
    """Rayleigh fading in which each column of H has a given covariance.

    Args:
        covariance: E[h h^H] (N, N) of a column h of H, at any scale. It sets the number of ports.

    Example:
        >>> blocks = np.kron(np.eye(4), 0.97 + 0.03 * np.eye(10))  # four blocks of ten ports
        >>> frames = simulate(System(), frames=100, snr_db=10, channel=Correlated(blocks))
    """

    def __init__(self, covariance: Any) -> None:
        values = as_complex(covariance)
        if values.ndim != 2 or values.shape[0] != values.shape[1]:
            raise InputError(f"The port covariance must be (N, N), and is {tuple(values.shape)}.")
        self.covariance = checked_covariance(values, len(values))
        self._root = square_root(self.covariance)

    def sizes(self) -> dict[str, int]:
        return {"ports": len(self.covariance)}

    def port_covariance(self, system: System) -> np.ndarray:
        return checked_covariance(self.covariance, system.ports)

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        if system.ports != len(self._root):
            raise InputError(
                f"The port covariance is for {len(self._root)} ports, and the system has "
                f"{system.ports}. Change system.ports, or give the covariance of this antenna."
            )
        return _with_correlated_ports(self._root, *super().draw(draws, system))


class Jakes(Rayleigh):
    """Rayleigh fading whose ports are correlated by their distance, as in Jakes' model.

    Args:
        aperture: the length of a line of ports, or (height, width) of a plane, in wavelengths.
        grid: (rows, columns) of a plane, numbered row by row. By default it is square.
    """

    def __init__(
        self, aperture: float | Sequence[float] = 2.0, grid: Sequence[int] | None = None
    ) -> None:
        self.aperture, self.grid = aperture, grid
        self._roots: dict[int, np.ndarray] = {}

    def port_covariance(self, system: System) -> np.ndarray:
        return jakes_covariance(system.ports, self.aperture, self.grid)

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        if system.ports not in self._roots:
            self._roots[system.ports] = square_root(self.port_covariance(system))
        return _with_correlated_ports(self._roots[system.ports], *super().draw(draws, system))


def _with_correlated_ports(root: np.ndarray, h: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    return torch.as_tensor(root, dtype=h.dtype, device=h.device) @ h, g


class RecordedChannel(Channel):
    """Replays L given channel realisations, in any units. Frame f uses realisation f mod L.

    Args:
        ris_to_bs: H (L, N, Nr).
        user_to_ris: G (L, Nr, K).
        normalise: "each" scales every realisation to mean |H|² = 1 and mean |G|² = 1/Nr, which
            keeps the users' relative powers. "set" uses one factor for all H and one for all G,
            which also keeps the realisations' relative powers.
        direct: D (L, N, K), in the units of H G. It is used only if you set the option `direct_db`.
    """

    is_recorded = True

    def __init__(
        self, ris_to_bs: Any, user_to_ris: Any, normalise: str = "each", direct: Any = None
    ) -> None:
        h, g = (as_complex(v).numpy(force=True).astype(complex) for v in (ris_to_bs, user_to_ris))
        if h.ndim != 3 or g.ndim != 3 or (len(h), h.shape[2]) != g.shape[:2] or not len(h):
            raise InputError(f"H {h.shape} and G {g.shape} must be (L, N, Nr) and (L, Nr, K).")
        self.normalise = one_of("channel.normalise", normalise, ("each", "set"))
        axes = (1, 2) if normalise == "each" else None
        powers = [np.mean(np.abs(link) ** 2, axis=axes, keepdims=True) for link in (h, g)]
        if not all(np.isfinite(power).all() and power.all() for power in powers):
            raise InputError("A channel realisation is all zero or not finite. Leave it out.")
        self.ris_to_bs = h / np.sqrt(powers[0])
        self.user_to_ris = g / np.sqrt(powers[1] * g.shape[1])
        self.direct = None
        if direct is not None:
            d = as_complex(direct).numpy(force=True).astype(complex)
            if d.shape != (shape := (*h.shape[:2], g.shape[2])):
                raise InputError(f"D {d.shape} must be (L, N, K) = {shape}.")
            self.direct = d / np.sqrt(powers[0] * powers[1] * g.shape[1])

    def __len__(self) -> int:
        return len(self.ris_to_bs)

    def part(self, start: int, stop: int) -> "RecordedChannel":
        """Realisations `start` to `stop - 1`."""
        links = self.ris_to_bs[start:stop], self.user_to_ris[start:stop]
        direct = None if self.direct is None else self.direct[start:stop]
        return RecordedChannel(*links, self.normalise, direct)

    def sizes(self) -> dict[str, int]:
        _, ports, elements = self.ris_to_bs.shape
        return {"users": self.user_to_ris.shape[2], "ports": ports, "ris_elements": elements}

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        return _in_turn(self.ris_to_bs, draws), _in_turn(self.user_to_ris, draws)

    def draw_direct(self, draws: Draws, system: System) -> Tensor:
        if self.direct is None:
            return super().draw_direct(draws, system)
        axes = (1, 2) if self.normalise == "each" else None
        power = np.mean(np.abs(self.direct) ** 2, axis=axes, keepdims=True)
        if not (np.isfinite(power).all() and power.all()):
            raise InputError(
                "A realisation of D is all zero or not finite, and cannot be scaled to direct_db. "
                "Leave it out, or keep the file's own levels with direct_db=file."
            )
        return _in_turn(self.direct, draws) * _in_turn(power**-0.5, draws)

    def stored_direct(self, draws: Draws) -> Tensor | None:
        if self.direct is not None and not np.isfinite(self.direct).all():
            raise InputError("A realisation of D is not finite. Leave it out.")
        return None if self.direct is None else _in_turn(self.direct, draws)


def _in_turn(realisations: np.ndarray, draws: Draws) -> Tensor:
    chosen = np.arange(draws.start, draws.start + draws.count) % len(realisations)
    return torch.as_tensor(realisations[chosen], dtype=draws.dtype, device=draws.device)
