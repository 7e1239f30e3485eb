"""The choice of ports and RIS phases for given channels, by either method."""

import math
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.checks import one_of, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import is_readable, positive, squared_magnitude
from ntfas_torch.link.ascent import STARTS, ascend, greedy_starts
from ntfas_torch.link.candidates import Paths
from ntfas_torch.link.phases import Levels, allowed_values, anchored, phase_levels
from ntfas_torch.link.rate import Link, amplitude, checked_paths
from ntfas_torch.link.svd import best_subsets
from ntfas_torch.model.system import LARGEST

METHODS = ("auto", "svd", "ascent")
FEW_SUBSETS = 2_000
"""Up to here, `auto` is `svd`, and `ascent` starts from the best subsets of `svd`."""
MOST_SUBSETS = 100_000
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**20, 2**24
"""Frames are designed in chunks whose largest array has about this many entries."""
_STRENGTHS = (1e-7, 1e10)
"""Outside these received SNRs, one term of I + (rho/K) Heq Heq^H is lost in rounding."""


def resolve_method(
    method: str, ports: int, rf_chains: int, ris_elements: int, phase_bits: int | None = None
) -> str:
    """The method that `design_link` will use, "svd" or "ascent", or `InputError` if it cannot."""
    method = one_of("design", method, METHODS)
    ports = whole_number("ports", ports, most=LARGEST["ports"])
    rf_chains = whole_number("rf_chains", rf_chains, most=min(ports, LARGEST["rf_chains"]))
    whole_number("ris_elements", ris_elements, most=LARGEST["ris_elements"])
    phase_levels(phase_bits)
    subsets = math.comb(ports, rf_chains)
    if method == "auto":
        return "svd" if subsets <= FEW_SUBSETS else "ascent"
    if method == "svd" and subsets > MOST_SUBSETS:
        counted = f"{subsets:,}" if subsets < 10**15 else "over 10^15"
        raise InputError(
            f"The svd design tries every subset of the ports. {rf_chains} of {ports} ports make "
            f"{counted} subsets, and the limit is {MOST_SUBSETS:,}. Use ascent, which needs no "
            "such search (design=ascent, or method='ascent')."
        )
    return method


def design_link(
    ris_to_bs: Any,
    user_to_ris: Any,
    rf_chains: int,
    snr_db: float,
    *,
    method: str = "auto",
    phase_bits: int | None = None,
    direct: Any = None,
    ris_states: Any = None,
) -> Link:
    """Choose the M ports and Nr surface phases for data transmission, in each frame.

    The aim is a high rate log2 det(I + (rho/K) Heq Heq^H), where rho is the signal-to-noise ratio
    and Heq = H[ports] diag(phases) G + D[ports]. The choice depends only on the cascade of H and G,
    so you can pass a receiver's estimates as they are. A frame that is all zero or not finite gets
    an arbitrary valid link. No gradient flows through the choice.

    Args:
        ris_to_bs: H (..., N, Nr), NumPy or torch.
        user_to_ris: G (..., Nr, K). Its batch axes broadcast with those of H.
        rf_chains: M.
        snr_db: rho in dB, for channels in the units given.
        method: "svd" is the paper's method. It tries every subset of the ports, and takes the
            phases from a singular value decomposition. "ascent" maximises the rate itself. "auto"
            is "svd" for up to 2,000 subsets, and "ascent" for more.
        phase_bits: b, to use only the 2^b phases exp(2 pi j q / 2^b). "svd" rounds the phases of
            each subset before it computes their rate. This does not limit the sounding phases
            Theta. For a surface that has only a few states, use `ris_states`.
        direct: D (..., N, K), which adds to H diag(phases) G. Its batch axes broadcast too.
        ris_states: the (S,) reflection coefficients that an element can take, or "1bit", "2bit",
            ..., in place of `phase_bits`. They may be lossy and unevenly spaced.

    Returns:
        Ports (..., M) and phases (..., Nr), with the channels' precision and device. Without
        `direct` and `ris_states` a common phase does not matter, so the first element gets phase 0.

    Example:
        >>> link = design_link(estimate.ris_to_bs, estimate.user_to_ris, 4, snr_db=10)
        >>> spectral_efficiency(frames.ris_to_bs, frames.user_to_ris, link, snr_db=10)
    """
    paths = checked_paths(ris_to_bs, user_to_ris, direct)
    *batch, ports, elements = paths.h.shape
    users, dtype = paths.g.shape[-1], paths.h.dtype
    method = resolve_method(method, ports, rf_chains, elements, phase_bits)
    chains, gain = int(rf_chains), amplitude(users, snr_db)
    levels = allowed_values(phase_bits, ris_states, paths.h.device)

    paths = paths.map(lambda values: values.detach().reshape(-1, *values.shape[-2:]))
    entries = max(ports * elements, STARTS * users * (ports + chains * elements))
    if _is_exhaustive(method, ports, chains):
        entries = max(entries, math.comb(ports, chains))
    frames = max(1, (_CPU_ENTRIES if is_readable(paths.h) else _DEVICE_ENTRIES) // entries)
    links = [_design_chunk(part, chains, gain, method, levels) for part in paths.split(frames)]
    chosen = torch.cat([link.ports for link in links]).sort().values
    phases = torch.cat([link.phases for link in links])
    if direct is None and not isinstance(levels, Tensor):
        phases = anchored(phases, levels)
    return Link(chosen.reshape(*batch, chains), phases.to(dtype).reshape(*batch, elements))


def _is_exhaustive(method: str, ports: int, chains: int) -> bool:
    return method == "svd" or math.comb(ports, chains) <= FEW_SUBSETS


def _design_chunk(given: Paths, chains: int, gain: float, method: str, levels: Levels) -> Link:
    """The links (B, 1, ...) of B frames. Only the ascent needs double precision."""
    h, g, direct = paths = _in_noise_units(given, gain)
    if not _is_exhaustive(method, h.shape[1], chains):
        return ascend(h, g, greedy_starts(h, g, chains, levels, direct), levels, direct)
    searched = paths.map(lambda values: values.to(given.h.dtype))
    count = 1 if method == "svd" else STARTS
    best = best_subsets(searched.h, searched.g, chains, levels, count, searched.direct)
    return best if method == "svd" else ascend(h, g, best, levels, direct)


def _in_noise_units(paths: Paths, gain: float) -> Paths:
    """The channels in double precision, scaled so that Heq is multiplied by `gain`.

    Each column of H gets unit power. A frame that is all zero or not finite becomes zero.
    """
    h, g, direct = paths.map(lambda values: values.to(torch.complex128))
    level = squared_magnitude(h).mean(1, keepdim=True).sqrt()
    h, g = h / positive(level), g * (gain * level.mT)
    strength = squared_magnitude(g).sum((1, 2), keepdim=True)
    if direct is not None:
        strength = strength + squared_magnitude(gain * direct).sum((1, 2), True) / h.shape[1]
    limit = (strength.clamp(*_STRENGTHS) / strength).sqrt()
    scaled = Paths(h, g * limit, None if direct is None else direct * (gain * limit))
    usable = strength.isfinite() & (strength >= torch.finfo(strength.dtype).tiny)
    return scaled.map(lambda values: torch.where(usable, values, 0))
