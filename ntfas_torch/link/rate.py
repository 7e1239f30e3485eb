"""A link, its spectral efficiency, and the random link that serves as a baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import real_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex, is_readable
from ntfas_torch.link.candidates import Paths, log_det
from ntfas_torch.link.phases import LARGEST_MODULUS, allowed_values, uniform_phase
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import noise_variance
from ntfas_torch.model.system import System


@dataclass(frozen=True)
class Link:
    """A setting of the antenna and the RIS, which gives Heq = H[ports] diag(phases) G + D[ports].

    Attributes:
        ports: (..., M) int64, counted from 0, in rising order.
        phases: (..., Nr) reflection coefficients, not angles.
    """

    ports: Tensor
    phases: Tensor


def spectral_efficiency(
    ris_to_bs: Any, user_to_ris: Any, link: Link, snr_db: float, direct: Any = None
) -> Tensor:
    """log2 det(I + (rho/K) Heq Heq^H) in bit/s/Hz, as (...).

    H (..., N, Nr), G (..., Nr, K), the direct link D (..., N, K) if there is one, and the link
    broadcast over their batch axes. The result has the channels' precision and device, and is NaN
    for a frame that is not finite.
    """
    h, g, direct = checked_paths(ris_to_bs, user_to_ris, direct)
    ports, phases = _checked_link(link, h)
    batch = _common_batch(h.shape[:-2], ports.shape[:-1], phases.shape[:-1])

    def at_ports(values: Tensor) -> Tensor:
        rows = ports.unsqueeze(-1).expand(*batch, -1, values.shape[-1])
        return values.expand(*batch, -1, -1).gather(-2, rows).to(torch.complex128)

    equivalent = (at_ports(h) * phases.unsqueeze(-2)) @ g.to(torch.complex128)
    if direct is not None:
        equivalent = equivalent + at_ports(direct)
    return log_det(equivalent * amplitude(g.shape[-1], snr_db)).to(h.dtype.to_real())


def random_link(
    draws: Draws, system: System, phase_bits: int | None = None, ris_states: Any = None
) -> Link:
    """The paper's baseline: a uniform subset of the ports, and uniform phases or states."""
    order = draws.uniform("link ports", system.ports).argsort(stable=True)
    levels = allowed_values(phase_bits, ris_states, order.device)
    phases = uniform_phase(draws.uniform("link phases", system.ris_elements), levels)
    return Link(order[:, : system.rf_chains].sort().values, phases)


def amplitude(users: int, snr_db: float) -> float:
    """sqrt(rho/K): the factor that puts a channel in units of the noise."""
    return noise_variance(users, real_number("snr_db", snr_db, -1000, 1000)) ** -0.5


def checked_channels(ris_to_bs: Any, user_to_ris: Any) -> tuple[Tensor, Tensor]:
    """Complex tensors H (..., N, Nr) and G (..., Nr, K) of one dtype, with equal batch axes."""
    h, g = as_complex(ris_to_bs), as_complex(user_to_ris)
    if min(h.ndim, g.ndim) < 2 or h.shape[-1] != g.shape[-2] or 0 in h.shape[-2:] + g.shape[-2:]:
        raise InputError(
            f"ris_to_bs has shape {tuple(h.shape)} and user_to_ris {tuple(g.shape)}, but they must "
            "be H (..., N, Nr) and G (..., Nr, K), in that order."
        )
    batch, dtype = _common_batch(h.shape[:-2], g.shape[:-2]), torch.promote_types(h.dtype, g.dtype)
    return h.to(dtype).expand(*batch, -1, -1), g.to(h.device, dtype).expand(*batch, -1, -1)


def checked_paths(ris_to_bs: Any, user_to_ris: Any, direct: Any) -> Paths:
    """`checked_channels`, and D (..., N, K) alike if there is one."""
    h, g = checked_channels(ris_to_bs, user_to_ris)
    if direct is None:
        return Paths(h, g, None)
    d = as_complex(direct)
    if d.shape[-2:] != (h.shape[-2], g.shape[-1]):
        raise InputError(
            f"direct has shape {tuple(d.shape)}, but these channels need D (..., N, K) with "
            f"N = {h.shape[-2]} and K = {g.shape[-1]}."
        )
    batch, dtype = _common_batch(h.shape[:-2], d.shape[:-2]), torch.promote_types(h.dtype, d.dtype)
    return Paths(h, g, d).map(lambda values: values.to(h.device, dtype).expand(*batch, -1, -1))


def _checked_link(link: Link, ris_to_bs: Tensor) -> tuple[Tensor, Tensor]:
    count, elements = ris_to_bs.shape[-2:]
    ports = torch.as_tensor(link.ports, device=ris_to_bs.device)
    phases = as_complex(link.phases).to(ris_to_bs.device)
    if ports.ndim < 1 or ports.is_floating_point() or phases.shape[-1:] != (elements,):
        raise InputError(
            f"The link has ports {tuple(ports.shape)} and phases {tuple(phases.shape)}, but these "
            f"channels need integers (..., M) and coefficients (..., Nr) with Nr = {elements}."
        )
    if is_readable(ports):
        if ((ports < 0) | (ports >= count)).any() or (ports.sort().values.diff() == 0).any():
            raise InputError(f"A link's ports must all differ, and run from 0 to {count - 1}.")
        if (phases.abs() > LARGEST_MODULUS).any():
            raise InputError(
                "A link's phases are reflection coefficients, of modulus at most 1. If you have "
                "angles, pass exp(1j * angles)."
            )
    return ports.long(), phases


def _common_batch(*shapes: torch.Size) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(tuple(shape)) for shape in shapes)
        raise InputError(
            f"The batch axes {listed} do not match. Give every array the same ones, or none."
        ) from None
