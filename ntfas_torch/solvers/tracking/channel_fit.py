"""Fitting channels that change within a frame to known or soft symbols.

With j the slot, tau_j its time, and eps_k the carrier frequency offset of user k, the model is

    A[k,j,m] = (H diag(Theta[j]) G[j] + D)[sel[j,m],k] C[j,k] exp(2 pi j eps_k tau_j)

G[j] has the Gaussian prior of Jakes' model for one Doppler shift, which we call a hypothesis. Each
pass first updates G, D and eps together, because an offset looks much like a drift of G. Then it
updates H. The evidence of a hypothesis is the likelihood of the data with G integrated out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.loop import has_settled, iterate, still_to_come
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.second_stage import separate
from ntfas_torch.linalg import (
    energy,
    identity_like,
    positive,
    real_diagonal,
    squared_magnitude,
)
from ntfas_torch.solvers.tracking.acquisition import rotation
from ntfas_torch.solvers.tracking.subsets import revised
from ntfas_torch.solvers.tracking.updates import TrackUpdates

_MOST_PASSES = 50
_TOLERANCE = 1e-2
"""A fit stops once all further passes together would move it by this share of its noise."""
DEVIATIONS = 5
"""A misfit counts once it is this many standard deviations above what noise explains."""
_SHARED_ERRORS = 2
"""A margin for errors at the surface, which all users share while the evidence adds them up."""
_LEAST_NOISE_SHARE = 1e-4
"""This keeps the Wiener filter regular when there is no noise and rows of X are dependent."""


class Sounding(NamedTuple):
    """The least-squares estimate of A for given symbols, and the surface's coefficients."""

    mixing: Tensor  # the least-squares A (B, K, I, P, M)
    coupling: Tensor  # (B, K, K): turns a residual of A into the step that each user should take
    noise: Tensor  # (B, K), the variance that noise gives each entry of that step
    surface: Tensor  # Theta (B, I, P, Nr)

    @property
    def is_coupled(self) -> Tensor:
        """Whether rows of X are so alike (B,) that one user's fit depends much on the others'."""
        return real_diagonal(self.coupling).amin(1) < 0.99


class Track(NamedTuple):
    """The channels of the sounded ports in every slot. G and D lack the offsets' phase."""

    ris_to_bs: Tensor  # (B, N, Nr), with columns of unit mean power
    user_to_ris: Tensor  # (B, K, I, P, Nr)
    direct: Tensor  # (B, K, N), zero without a direct link
    cfo: Tensor  # (B, K)
    mixing: Tensor  # the A that they give (B, K, I, P, M)
    hypothesis: Tensor  # (B,), the index of the Doppler shift
    change: Tensor  # (B,), how far the last pass moved A, in units of the noise
    penalty: Tensor | None = None  # (B,), what the evidence subtracts for the freedom in G


class Tracker:
    """Fits a `Track` under one schedule.

    Args:
        curves: `jakes_curves` of each hypothesis, the fastest first.
        max_cfo: the limit of the offsets, which sets their prior. With 0 they are not updated.
    """

    def __init__(self, updates: LeastSquares, curves: Sequence[np.ndarray], max_cfo: float) -> None:
        self.updates, self.max_cfo, self._solver = updates, max_cfo, TrackUpdates(updates)
        like, shape = updates.phases, updates.schedule.frame_shape[:2]
        self._widths = [each.shape[1] for each in curves]
        padded = [np.pad(each, ((0, 0), (0, self._widths[0] - each.shape[1]))) for each in curves]
        table = torch.as_tensor(np.stack(padded), dtype=like.dtype.to_real(), device=like.device)
        self._curves = table.unflatten(1, shape)
        slots = torch.arange(math.prod(shape), dtype=like.dtype.to_real(), device=like.device)
        self._times = (slots / len(slots) - 1 / 2).view(*shape, 1)

    def sounding(
        self, correlation: Tensor, gram: Tensor, noise: Tensor, surface: Tensor | None = None
    ) -> Sounding:
        """From `correlate(Y, X ∘ ramp)`, the Gram matrix of X ∘ ramp, and Y's noise variance."""
        shape, own = self.updates.schedule.frame_shape, real_diagonal(gram)
        if surface is None:
            surface = self.updates.phases.expand(len(gram), shape[0], -1, -1)
        # All users are updated at once. By Gershgorin's theorem, these weights keep that stable.
        weights = own.maximum(positive(squared_magnitude(gram)).sqrt().sum(-1) / 1.8)
        # Where rows of X are dependent, a product with the inverse would be all rounding.
        loaded = gram.mT + torch.diag_embed(4 * torch.finfo(own.dtype).eps * own)
        mixing = torch.linalg.solve_ex(loaded, correlation).result.contiguous().unflatten(-1, shape)
        coupling = gram.mT / weights.unsqueeze(-1)
        return Sounding(mixing, coupling, noise[:, None] * own / weights.square(), surface)

    def start(
        self, sounding: Sounding, cfo: Tensor, guess: Tensor | None = None, passes: int = 2
    ) -> tuple[Track, Tensor]:
        """A first track, and the passes (B,) that it took.

        It starts from stage 2's static channels, and takes up to `passes` at the highest Doppler
        shift. Where the rows of X are nearly dependent, the symbols leave a part of A open. That
        part is taken from `guess` (B, K, I, P, M), or else is zero.
        """
        mixing, _ = corrected(
            sounding, torch.zeros_like(sounding.mixing) if guess is None else guess
        )
        still = (mixing * self._rotations(-cfo)).flatten(2)
        identity = identity_like(sounding.coupling).expand_as(sounding.coupling)
        # Motion cannot be told from noise yet, so it counts as noise.
        channel = self.updates.channel(still, identity)
        left = still - self.updates.adjoint(channel).conj()
        noise = (2 * energy(left) / still.shape[1:].numel()).maximum(sounding.noise.mean(1))
        channels = separate(channel, self.updates, weighted=True, noise_share=noise / energy(still))
        ris_to_bs, by_slot = _unit_columns(
            channels.ris_to_bs, channels.user_to_ris.mT[:, :, None, None]
        )
        by_slot = by_slot.expand(-1, -1, *self._times.shape[:2], -1)
        direct = torch.zeros_like(channel[..., 0])
        fastest = torch.zeros_like(noise, dtype=torch.int64)
        track = Track(ris_to_bs, by_slot, direct, cfo, mixing, fastest, noise)
        return iterate(self.one_pass, sounding, track, passes)[:2]

    def fit(
        self, sounding: Sounding, track: Track, keep: Tensor | None = None
    ) -> tuple[Track, Tensor, Tensor]:
        """The track under its likeliest hypothesis, the passes (B,), and whether it settled (B,).

        The frames that are marked in `keep` (B,) keep the hypothesis that they have, unless their
        users are coupled.
        """
        if len(self._widths) > 1:
            choose = torch.ones_like(track.change, dtype=torch.bool) if keep is None else ~keep
            choose = choose | sounding.is_coupled
            best = revised(self._best_hypothesis, choose, track.hypothesis, sounding, track)
            track = track._replace(hypothesis=best)
        return iterate(self.one_pass, sounding, track, _MOST_PASSES)

    def one_pass(self, index: int, sounding: Sounding, track: Track) -> tuple[Track, Tensor]:
        """Update G, D and the offsets, and then H. This is a step for `iterate`."""
        solver, surface = self._solver, sounding.surface
        rows, variance, ridge = self._linearised(sounding, track)
        centred = solver.centred(rows)
        width = max((self._widths[each] for each in track.hypothesis.tolist()), default=1)
        curves = self._curves[..., :width][track.hypothesis]
        motion = solver.motion(centred, track.ris_to_bs, surface, curves, ridge)
        step, _ = self._offset_step(motion.misfit / variance[..., None, None], track.cfo)
        back = -step[..., None, None, None].to(rows.dtype)
        rows, centred, user_to_ris = (
            both[:, 0].addcmul(both[:, 1], back) for both in (rows, centred, motion.user_to_ris)
        )
        precision = variance.amin(1, keepdim=True) / variance
        ris_to_bs = solver.ris_to_bs(centred, surface, user_to_ris, precision)
        left = rows - solver.reflected(ris_to_bs, surface, user_to_ris)
        direct = solver.direct(left) if solver.direct_link else track.direct
        cfo = track.cfo + step
        mixing = (rows - solver.centred(left)) * (
            self._rotations(cfo) * solver.codes[..., None, None]
        )

        change = (energy(mixing - track.mixing, 3) / variance).sum(1).detach()
        unknowns = ris_to_bs.shape[1:].numel() + cfo.shape[1] * ris_to_bs.shape[2]
        allowed = _TOLERANCE * unknowns / still_to_come(change, track.change if index else None)
        done = has_settled(change, allowed, 100 * (energy(mixing, 3) / variance).sum(1))
        moved = _unit_columns(ris_to_bs, user_to_ris)
        penalty = motion.log_volume.sum(1).detach()
        return Track(*moved, direct, cfo, mixing, track.hypothesis, change, penalty), done

    @torch.no_grad()
    def _best_hypothesis(self, sounding: Sounding, track: Track) -> Tensor:
        """The index (B,) of the Doppler shift with the highest evidence, given the track's H."""
        # A shortened step would count the present fit as data, and so favour its hypothesis.
        share = real_diagonal(sounding.coupling)
        sounding = sounding._replace(
            coupling=sounding.coupling / share.unsqueeze(-1), noise=sounding.noise / share.square()
        )
        rows, variance, ridge = self._linearised(sounding, track)
        hypotheses = [
            curves[None, ..., :width].flatten(1, 2)
            for curves, width in zip(self._curves, self._widths, strict=True)
        ]
        evidence = self._solver.evidence(
            self._solver.centred(rows), track.ris_to_bs, sounding.surface, hypotheses, ridge
        )
        # What even the fastest hypothesis leaves, such as phase noise, has passed through H. So it
        # averages out less than white noise does, and would otherwise be taken for motion.
        size, gain = rows.shape[3:].numel(), self._solver.error_gain(track.ris_to_bs)
        left = (evidence[0][0][..., 0, 0] / size).minimum(variance)
        excess = (left - sounding.noise * (1 + DEVIATIONS / size**0.5)).clamp_min(0)
        variance, costs = variance + _SHARED_ERRORS * (gain.unsqueeze(1) - 1) * excess, []
        for misfit, log_volume in evidence:
            misfit = misfit / variance[..., None, None]
            step, curvature = self._offset_step(misfit, track.cfo)
            cost = misfit[..., 0, 0] - step.square() * curvature + curvature.log() / 2
            costs.append((cost + log_volume).sum(1))
        return torch.stack(costs, 1).nan_to_num(math.inf).min(1).indices

    def _linearised(self, sounding: Sounding, track: Track) -> tuple[Tensor, Tensor, Tensor]:
        """y and dy/d(eps) (B, 2, K, I, P, M), the variance of y (B, K), and G's ridge (B, K)."""
        step = own_residual(sounding, track)
        size = step.shape[2:].numel()
        # What the model leaves unexplained counts as noise. Otherwise G would be overfitted.
        variance = (energy(step, 3) / size).maximum(sounding.noise)
        codes = self._solver.codes.conj() / positive(self._solver.weights)
        back = self._rotations(-track.cfo) * codes[..., None, None]
        fitted = track.mixing * back
        rows = torch.stack([fitted.addcmul(step, back), fitted * (2j * math.pi * self._times)], 1)
        power = energy(track.user_to_ris, 3) / track.user_to_ris.shape[2:].numel()
        return rows, variance, variance / (power + variance / size)

    def _offset_step(self, misfit: Tensor, cfo: Tensor) -> tuple[Tensor, Tensor]:
        """The Gauss-Newton step (B, K) on eps, and the cost's curvature in it."""
        if self.max_cfo == 0:
            return torch.zeros_like(cfo), torch.ones_like(cfo)
        pull = 1.5 / max(self.max_cfo, 1e-6) ** 2  # from a Gaussian prior as wide as the limits
        curvature = misfit[..., 1, 1].clamp_min(0) + pull
        return (misfit[..., 0, 1] - pull * cfo) / curvature, curvature

    def _rotations(self, cfo: Tensor) -> Tensor:
        return rotation(cfo[..., None, None, None] * self._times)


def last_channels(track: Track, converged: Tensor, direct_link: bool) -> Channels:
    """H, G and D at the start of the last slot, with the offsets' phase in G and D."""
    slots = track.user_to_ris.shape[2:4].numel()
    last = track.user_to_ris[:, :, -1, -1].mT
    channels = Channels(track.ris_to_bs, last, converged, track.direct.mT if direct_link else None)
    return channels.scaled(rotation(track.cfo * (1 / 2 - 1 / slots)).unsqueeze(-1))


def own_residual(sounding: Sounding, track: Track) -> Tensor:
    """The residual of each user's A (B, K, I, P, M), once the other users are subtracted."""
    left = sounding.mixing - track.mixing
    return (sounding.coupling @ left.flatten(2)).view_as(left)


def corrected(sounding: Sounding, model: Tensor) -> tuple[Tensor, Tensor]:
    """The `model` of A (B, K, I, P, M), moved towards the least-squares A by a Wiener filter.

    As far as the two differ by more than noise, the difference is channel that the model lacks.
    What the symbols do not determine, as where rows of X are dependent, stays as in the model.

    Returns:
        That A, and the mean square (B, K) of each user's `own_residual`.
    """
    step = sounding.coupling @ (sounding.mixing - model).flatten(2)
    misfit = energy(step, 1) / step.shape[-1]
    noise_share = (sounding.noise / positive(misfit)).clamp(_LEAST_NOISE_SHARE, 1)
    trust = (1 - noise_share).unsqueeze(-1)
    ridge = torch.diag_embed(noise_share * real_diagonal(sounding.coupling))
    wiener = torch.linalg.inv_ex(trust * sounding.coupling + ridge).inverse * trust.mT
    return model + (wiener @ step).view_as(model), misfit


def _unit_columns(ris_to_bs: Tensor, user_to_ris: Tensor) -> tuple[Tensor, Tensor]:
    level = positive(squared_magnitude(ris_to_bs).mean(1, keepdim=True)).sqrt()
    return ris_to_bs * level.reciprocal(), user_to_ris * level[:, None, None]
