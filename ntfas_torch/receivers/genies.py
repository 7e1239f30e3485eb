"""The two genies: reference receivers that are given part of the truth, under any effect."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ntfas_torch.autocast import without_autocast
from ntfas_torch.bals.first_stage import noise_variance
from ntfas_torch.bals.least_squares import LeastSquares, correlate
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.bals.second_stage import separate
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import energy, inner, inverse, positive, real_diagonal, row_gram
from ntfas_torch.model.effects import Effect, Mobility
from ntfas_torch.model.frames import Frames, Truth, ntfas_schedule, sent_under
from ntfas_torch.model.protocol import Protocol
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.receivers.batch import solve_chunk
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.solvers.tracking.channel_fit import Tracker, last_channels
from ntfas_torch.solvers.tracking.motion import doppler_ladder, jakes_curves
from ntfas_torch.solvers.turbo.soft_bits import bit_ratios, point_scores

_OWN_MOTION_LIMIT = 1.0
"""The Doppler shift up to which the genie follows the motion of a user's own effect."""


@without_autocast()
def data_aided(frames: Frames) -> Estimate:
    """Estimate H, G and D as a genie that knows every symbol, for frames from `simulate`.

    The genie also knows the frequency offsets, the size of the Doppler shift, the surface's true
    coefficients and the gain of a quantiser.

    Example:
        >>> score(data_aided(frames), frames).nmse_db
    """
    schedule = ntfas_schedule(frames, "The genie data_aided")
    return DataAidedEstimator(schedule).knowing(frames, frames.received)


@without_autocast()
def perfect_csi(frames: Frames) -> Estimate:
    """Detect X by least squares, with perfect channel state information (CSI).

    This genie knows the true channel of each slot and the noise variance. `estimate.llr` holds the
    exact log-likelihood ratios of each detected symbol. The distortion of a quantiser is treated as
    Gaussian noise.

    Example:
        >>> score(perfect_csi(frames), frames).ber
    """
    protocol = sent_under(frames, "The genie perfect_csi")
    estimate = detect_knowing(frames, protocol, frames.received)
    return replace(estimate, ris_to_bs=frames.seen_ris_to_bs(protocol))


class DataAidedEstimator(Receiver):
    """The channel estimate with every symbol known: call it as `estimator(received, true_X)`.

    It updates Phi once, and runs stage 2 with each port weighted by how often it is read.
    """

    _knows_symbols = True

    def knowing(self, truth: Truth, received: Tensor) -> Estimate:
        """`data_aided` for the Y (F, I, P, M, T) that `truth` gave under this schedule."""
        schedule = self.schedule
        if _has_part(truth, "change_received"):
            received = _without_gain(received, truth.signal(schedule))
        if truth.direct is not None and not schedule.direct_link:
            # This schedule cannot tell D from the surface, so the genie is given it.
            direct = replace(truth, ris_to_bs=torch.zeros_like(truth.ris_to_bs)).signal(schedule)
            estimate = self._fit(truth, received - direct)
            return replace(estimate, direct=truth.direct)
        return self._fit(truth, received)

    def _fit(self, truth: Truth, received: Tensor) -> Estimate:
        is_static = truth.cfo is None and truth.user_to_ris_by_slot is None
        users, length = truth.symbols.shape[-2:]
        # In so short a frame the users' errors in Phi are correlated, which stage 2 ignores at a
        # cost of up to 2 dB. The fit that follows motion allows for that.
        is_short = users <= length < 2 * users
        if is_static and not is_short and not _has_part(truth, "change_surface"):
            return self(received, truth.symbols)
        schedule, updates = self.schedule, LeastSquares(self.schedule, received)
        shape = schedule.frame_shape[:2]
        surface = truth.surface(schedule).unflatten(1, shape).expand(len(received), -1, -1, -1)
        cfo = torch.zeros_like(truth.symbols[..., 0].real) if truth.cfo is None else truth.cfo
        curves = [jakes_curves(each, math.prod(shape), 1e-12) for each in _doppler_shifts(truth)]
        tracker = Tracker(updates, curves, max_cfo=0)

        def solve(batch: Batch) -> Solution:
            sent = batch.reference * truth.ramp(schedule)
            correlation, gram = correlate(batch.samples, sent), row_gram(sent)
            noise = _free_noise(batch, correlation, gram)
            sounding = tracker.sounding(correlation, gram, noise, surface)
            track, _, settled = tracker.fit(sounding, tracker.start(sounding, cfo)[0])
            channels = last_channels(track, settled, schedule.direct_link)
            solution = _solution(batch, channels, noise)._replace(cfo=truth.cfo)
            return solution if self._extension is None else self._extension(solution)

        estimate = Estimate(**solve_chunk(solve, received.flatten(1, 3), truth.symbols))
        # With the true surface, the fit gives H itself. The NMSE is measured against H times the
        # elements' gains, because that product is all that a real receiver can estimate.
        return replace(estimate, ris_to_bs=truth.with_element_gains(estimate.ris_to_bs, schedule))

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        true_symbols = batch.reference
        if true_symbols.shape[-1] != batch.samples.shape[-1]:
            raise InputError("The data-aided estimate needs all T columns of the true X.")
        correlation = correlate(batch.samples, true_symbols)
        channel = updates.channel(correlation, row_gram(true_symbols))
        fitted = (updates.pool(correlation) * channel.flatten(2).conj()).real.sum((1, 2))
        variance = noise_variance(batch.energy - fitted, batch, channel.shape[1:].numel())
        channels = separate(channel, updates, weighted=True, noise_share=variance / batch.energy)
        return _solution(batch, channels, variance)


def detect_knowing(
    truth: Truth, protocol: Protocol, received: Tensor, *, soft: bool = True
) -> Estimate:
    """`perfect_csi` for Y (F, I, P, M, T). Without `soft`, it skips the likelihood ratios."""
    variance = llr = None
    if soft or _has_part(truth, "change_received"):
        signal = truth.signal(protocol)
        if _has_part(truth, "change_received"):
            received = _without_gain(received, signal)
        # The drawn noise has unit variance, so this ratio is the true variance, not an estimate.
        variance = energy(received - signal, 4) / energy(truth.noise)
    symbols, covariance = _detect(received, truth.mixing(protocol))
    if truth.cfo is not None:
        symbols = symbols * truth.ramp(protocol).conj()
    ok = energy(symbols).isfinite()
    symbols = torch.where(ok[:, None, None], symbols, 0)
    if soft and variance is not None:
        spread = (variance[:, None] * real_diagonal(covariance)).unsqueeze(-1)
        llr = bit_ratios(truth.constellation, point_scores(truth.constellation, symbols, spread))
        llr = torch.where(ok[:, None, None, None], llr, 0)
    channels, steps = (truth.ris_to_bs, truth.user_to_ris), torch.ones_like(ok, dtype=torch.int64)
    return Estimate(symbols, *channels, steps, ok, ok, variance, llr, truth.direct, truth.cfo)


def detect_with_perfect_csi(
    protocol: Protocol, received: Tensor, true_ris_to_bs: Tensor, true_user_to_ris: Tensor
) -> Tensor:
    """Least-squares X (F, K, T) from Y (F, I, P, M, T) and the true H and G, with no effect."""
    return _detect(received, protocol.mixing(true_ris_to_bs, true_user_to_ris))[0]


def _detect(received: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
    """Least-squares X (F, K, T), and (A^H A)^-1, from Y (F, I, P, M, T) and A (F, I*P*M, K).

    A user with no path gets zero symbols with a huge variance, and does not affect the others.
    """
    adjoint = mixing.mT.contiguous().conj_physical()
    gram = row_gram(adjoint)
    power = real_diagonal(gram)
    ridge = (power == 0) * power.amax(-1, keepdim=True) * torch.finfo(power.dtype).eps ** 2
    covariance = inverse(gram, ridge)
    return covariance @ (adjoint @ received.flatten(1, 3)), covariance


def _has_part(truth: Truth, method: str) -> bool:
    """Whether one of the effects overrides this method of `Effect`."""
    return any(getattr(type(each), method) is not getattr(Effect, method) for each in truth.effects)


def _without_gain(received: Tensor, signal: Tensor) -> Tensor:
    """Y divided by the Bussgang gain that a quantiser or another nonlinearity gives the signal."""
    gain = (received * signal.conj()).flatten(1).sum(1) / positive(energy(signal, 4))
    return received * gain.reciprocal()[:, None, None, None, None]


def _doppler_shifts(truth: Truth) -> list[float]:
    if truth.user_to_ris_by_slot is None:
        return [0.0]
    known = [each.doppler for each in truth.effects if isinstance(each, Mobility)]
    return known[-1:] or doppler_ladder(_OWN_MOTION_LIMIT)


def _free_noise(batch: Batch, correlation: Tensor, gram: Tensor) -> Tensor:
    """The noise variance (B,), estimated from the residual of an unstructured fit of A."""
    fitted = inner(inverse(gram).mT @ correlation, correlation)
    return noise_variance(batch.energy - fitted, batch, correlation.shape[1:].numel())


def _solution(batch: Batch, channels: Channels, variance: Tensor) -> Solution:
    return Solution(
        batch.reference,
        channels.ris_to_bs,
        channels.user_to_ris,
        torch.ones_like(channels.converged, dtype=torch.int64),
        channels.converged,
        variance,
        direct=channels.direct,
    )
