"""A channel of a few paths, as at millimetre waves."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.covariance import jakes_covariance
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System


class Geometric(Channel):
    """A sparse multipath channel, as at millimetre waves, with new paths in every frame.

    Each link is sum_l alpha_l a(arrival_l) b(departure_l)^T, where a and b are steering vectors.
    The gains are complex Gaussian. Azimuth and elevation are uniform in (-90°, 90°). The surface is
    a planar array and a user's antennas are a linear array, both with a spacing of half a
    wavelength. The ports lie on a line.

    Args:
        paths: the number of paths in H, and in each user's part of G.
        k_factor_db: makes the first path a line of sight, which is this much stronger than all
            other paths together.
        power_spread_db: the users' powers are uniform in dB over this range, with a mean of 1.
        user_antennas: L. The K streams belong to K/L users, whose antennas share their paths.
        ris_grid: (rows, columns) of the surface, whose elements are numbered row by row. By default
            it is as close to a square as possible.
        aperture: the length of the line of ports, in wavelengths. By default they are half a
            wavelength apart.
    """

    def __init__(
        self,
        paths: int = 3,
        k_factor_db: float | None = None,
        power_spread_db: float = 0.0,
        user_antennas: int = 1,
        ris_grid: Sequence[int] | None = None,
        aperture: float | None = None,
    ) -> None:
        self.paths = whole_number("channel.paths", paths, most=1000)
        self.k_factor_db = k_factor_db
        if k_factor_db is not None:
            self.k_factor_db = real_number("channel.k_factor_db", k_factor_db, -100, 100)
        self.power_spread_db = real_number("channel.power_spread_db", power_spread_db, 0, 100)
        self.user_antennas = whole_number("channel.user_antennas", user_antennas)
        self.ris_grid = ris_grid
        if ris_grid is not None:
            self.ris_grid = [
                whole_number("channel.ris_grid", n) for n in np.ravel(ris_grid).tolist()
            ]
        self.aperture = None if aperture is None else real_number("channel.aperture", aperture, 0)

    def port_covariance(self, system: System) -> np.ndarray | None:
        return None if self.aperture is None else jakes_covariance(system.ports, self.aperture)

    def surface_grid(self, system: System) -> tuple[int, int]:
        elements = system.ris_elements
        rows, columns = squarest_grid(elements)
        grid = self.ris_grid or [rows, columns]
        if len(grid) != 2 or math.prod(grid) != elements:
            raise InputError(
                f"channel.ris_grid={grid} must be [rows,columns] with {elements} elements in all, "
                f"such as [{rows},{columns}]."
            )
        return grid[0], grid[1]

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        ports = self._ports(system)
        surface = np.indices(self.surface_grid(system)).reshape(2, -1).T / 2
        ris_to_bs = self._links(draws, "H", ports, surface, 1)
        user_to_ris = self._from_users(draws, "G", surface, system)
        return ris_to_bs, user_to_ris / math.sqrt(system.ris_elements)

    def draw_direct(self, draws: Draws, system: System) -> Tensor:
        return self._from_users(draws, "direct", self._ports(system), system)

    def _from_users(self, draws: Draws, stream: str, places: np.ndarray, system: System) -> Tensor:
        users, left = divmod(system.users, self.user_antennas)
        if left:
            raise OptionError(
                f"system.users={system.users} counts the streams, and must be a multiple of "
                f"channel.user_antennas={self.user_antennas}."
            )
        links = self._links(draws, stream, places, _line(self.user_antennas, 0.5), users)
        span = self.power_spread_db * math.log(10) / 10
        power = (span * draws.uniform("user powers", 1, users)).exp()
        power = power / (math.expm1(span) / span if span else 1)
        return links * power.sqrt().repeat_interleave(self.user_antennas, -1)

    def _links(
        self, draws: Draws, stream: str, receivers: np.ndarray, senders: np.ndarray, count: int
    ) -> Tensor:
        """`count` independent links side by side: (frames, receivers, count * senders)."""
        gains = draws.normal(f"{stream} gains", count, self.paths, 1)
        if self.k_factor_db is None:
            gains = gains / math.sqrt(self.paths)
        else:
            scattered = 1 / (1 + 10 ** (self.k_factor_db / 10)) if self.paths > 1 else 0.0
            sight = gains[:, :, :1].sgn() * math.sqrt(1 - scattered)
            others = gains[:, :, 1:] * math.sqrt(scattered / max(self.paths - 1, 1))
            gains = torch.cat([sight, others], 2)
        arrival = self._steering(draws, f"{stream} arrival", receivers, count)
        departure = self._steering(draws, f"{stream} departure", senders, count)
        return (arrival.mT @ (gains * departure)).transpose(1, 2).flatten(2)

    def _steering(self, draws: Draws, stream: str, places: np.ndarray, count: int) -> Tensor:
        """(frames, count, paths, antennas), for places (antennas, 2) in wavelengths."""
        azimuth, elevation = (math.pi * (draws.uniform(stream, 2, count, self.paths) - 0.5)).unbind(
            1
        )
        # A linear array sees only one angle, which gives its ports the Jakes covariance.
        across = azimuth.sin() * (elevation.cos() if places[:, 0].any() else 1)
        direction = torch.stack([elevation.sin(), across], -1)
        return torch.exp(2j * math.pi * (direction @ torch.as_tensor(places.T).to(direction)))

    def _ports(self, system: System) -> np.ndarray:
        spacing = 0.5 if self.aperture is None else self.aperture / max(system.ports - 1, 1)
        return _line(system.ports, spacing)


def squarest_grid(elements: int) -> tuple[int, int]:
    """The rows and columns of the rectangle with this many elements that is nearest to a square."""
    rows = max(n for n in range(1, math.isqrt(elements) + 1) if elements % n == 0)
    return rows, elements // rows


def _line(antennas: int, spacing: float) -> np.ndarray:
    return np.outer(np.arange(antennas), [0, spacing])
