"""A link, its spectral efficiency, and the random link that serves as a baseline."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import one_of, real_number
from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.linalg import as_complex, is_readable
from ntfas_torch.link.candidates import Paths
from ntfas_torch.link.detectors import DETECTORS, sum_rate
from ntfas_torch.link.phases import LARGEST_MODULUS, allowed_values, uniform_phase
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Truth, noise_variance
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
    ris_to_bs: Any,
    user_to_ris: Any,
    link: Link,
    snr_db: float,
    direct: Any = None,
    *,
    detector: str = "optimal",
    estimate: Any = None,
    hardware_of: Truth | None = None,
) -> Tensor:
    """The sum rate (...) of a link on the true channels, in bit/s/Hz.

    The channels and the link broadcast over their batch axes. The result has the channels'
    precision and device, and is NaN for a frame whose true channels are not finite.

    Args:
        ris_to_bs: H (..., N, Nr).
        user_to_ris: G (..., Nr, K).
        link: the ports and phases.
        snr_db: the signal-to-noise ratio rho, in dB.
        direct: D (..., N, K), if there is a direct link.
        detector: "optimal" gives log2 det(I + (rho/K) Heq Heq^H), with Heq = H[ports] diag(phases)
            G + D[ports]. "mmse" (minimum mean squared error) and "zf" (zero forcing) give the sum
            of log2(1 + SINR) over the users, where SINR is the signal-to-interference-plus-noise
            ratio after that linear combiner.
        estimate: the channels from which the combiner is computed: a receiver's estimate, or
            (H, G) or (H, G, D). By default the combiner knows the true Heq.
        hardware_of: frames from `simulate`, one for each channel. The link then has their
            quantiser, phase noise and surface errors.

    Example:
        >>> link = design_link(estimate.ris_to_bs, estimate.user_to_ris, 4, snr_db=10)
        >>> spectral_efficiency(frames.ris_to_bs, frames.user_to_ris, link, 10, frames.direct,
        ...                     detector="mmse", estimate=estimate, hardware_of=frames)
    """
    detector = one_of("detector", detector, DETECTORS)
    paths = checked_paths(ris_to_bs, user_to_ris, direct)
    ports, phases = _checked_link(link, paths.h)
    true_phases, distortion = _with_hardware(phases, hardware_of)
    gain = amplitude(paths.g.shape[-1], snr_db)
    true = believed = gain * _equivalent(paths, ports, true_phases)
    precision = paths.h.dtype
    if estimate is not None and detector != "optimal":
        estimated = _checked_estimate(estimate, paths)
        believed, precision = gain * _equivalent(estimated, ports, phases), estimated.h.dtype
        _common_batch(true.shape[:-2], believed.shape[:-2])
    rate = sum_rate(detector, true, believed, distortion, torch.finfo(precision).eps)
    return rate.to(paths.h.dtype.to_real())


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


def _equivalent(paths: Paths, ports: Tensor, phases: Tensor) -> Tensor:
    """Heq (..., M, K) in double precision."""
    batch = _common_batch(paths.h.shape[:-2], ports.shape[:-1], phases.shape[:-1])

    def at_ports(values: Tensor) -> Tensor:
        rows = ports.unsqueeze(-1).expand(*batch, -1, values.shape[-1])
        return values.expand(*batch, -1, -1).gather(-2, rows).to(torch.complex128)

    reflected = (at_ports(paths.h) * phases.unsqueeze(-2)) @ paths.g.to(torch.complex128)
    return reflected if paths.direct is None else reflected + at_ports(paths.direct)


def _with_hardware(phases: Tensor, frames: Truth | None) -> tuple[Tensor, float]:
    """The coefficients that the surface really takes, and the distortion of the RF chains."""
    if frames is None:
        return phases, 0.0
    if not isinstance(frames, Truth):
        raise InputError(
            f"hardware_of must be the frames that simulate returns, not a {type(frames).__name__}."
        )
    count, _, elements = frames.ris_to_bs.shape
    if phases.shape not in ((elements,), (1, elements), (count, elements)):
        raise InputError(
            f"The link has phases of shape {tuple(phases.shape)}, but hardware_of holds {count} "
            f"frames with {elements} elements. Give one link for each frame, or one for all."
        )
    distortion = 0.0
    for effect in frames.effects:
        name = type(effect).__name__
        if not effect.enters_rate:
            warnings.warn(rate_leaves_out(name), AccuracyWarning, stacklevel=3)
        added = real_number(f"{name}.link_distortion()", effect.link_distortion(), least=0)
        distortion += added * (1 + distortion)  # it also distorts what earlier effects have added
    return frames.link_surface(phases), distortion


def rate_leaves_out(effect_name: str) -> str:
    """The warning for an effect that does not say what it does to a link."""
    return (
        f"The spectral efficiency does not allow for {effect_name}, so it may be too high. To "
        "include the effect, give its class the method change_link_surface or link_distortion."
    )


def _checked_estimate(estimate: Any, true: Paths) -> Paths:
    if hasattr(estimate, "ris_to_bs"):
        estimate = estimate.ris_to_bs, estimate.user_to_ris, getattr(estimate, "direct", None)
    if not isinstance(estimate, tuple | list) or len(estimate) not in (2, 3):
        raise InputError("estimate must be a receiver's estimate, or (H, G), or (H, G, D).")
    paths = checked_paths(*(*estimate, None)[:3])
    found, expected = ([tuple(link.shape[-2:]) for link in each[:2]] for each in (paths, true))
    if found != expected:
        raise InputError(
            f"The estimated H and G have the sizes {found}, but the true ones have {expected}."
        )
    return paths.map(lambda values: values.to(true.h.device))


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
