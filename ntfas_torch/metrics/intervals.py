"""95% confidence intervals. Errors within a frame are correlated, so each frame is one trial."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, stdtrit

_TAIL = 0.025


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def error_rate(errors: np.ndarray, trials: int, burst: int) -> Interval:
    """The error rate, from the error counts (F,) of frames of `trials` bits each.

    This is Fay and Feuer's gamma interval (Statistics in Medicine 16, 1997), which matches the
    mean and the variance of the total count. A rare kind of frame may dominate the rate without
    having occurred yet. The upper end therefore allows for one more frame, which has `burst`
    errors, or as many as the worst frame so far if that is more.
    """
    frames, total = len(errors), float(errors.sum(dtype=np.int64))
    variance = max(frames * float(errors.var(ddof=1)) if frames > 1 else total**2, 1e-9)
    unseen = max(float(errors.max()), burst)
    low = _gamma_quantile(total, variance, _TAIL) if total else 0.0
    high = _gamma_quantile(total + unseen, variance + unseen**2, 1 - _TAIL)
    return Interval(*(min(count / (frames * trials), 1.0) for count in (total, low, high)))


def word_error_rate(errors: np.ndarray, words: int, burst: int) -> Interval:
    """Like `error_rate`. Above a rate of one half, the correct words are the rare events."""
    if errors.mean() <= words / 2:
        return error_rate(errors, words, burst)
    correct = error_rate(words - errors, words, burst)
    return Interval(1 - correct.value, 1 - correct.high, 1 - correct.low)


def proportion(events: np.ndarray) -> Interval:
    """The share of true values among `events` (F,), with its exact binomial interval."""
    frames, count = len(events), int(np.count_nonzero(events))
    return Interval(count / frames, *map(float, binomial_ends(np.array(count), frames)))


def binomial_ends(counts: np.ndarray, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval for a probability, from `counts` events in so many trials."""
    low = betaincinv(np.maximum(counts, 1), trials - counts + 1, _TAIL)
    high = betaincinv(counts + 1, np.maximum(trials - counts, 1), 1 - _TAIL)
    return np.where(counts > 0, low, 0.0), np.where(counts < trials, high, 1.0)


def mean(values: np.ndarray) -> Interval:
    """The mean of values (F,), with Student's interval. For a paired difference, pass `a - b`."""
    centre, frames = float(values.mean(dtype=np.float64)), len(values)
    if not np.isfinite(centre):  # such as the spectral efficiency without noise
        return Interval(centre, centre, centre)
    if frames < 2:
        return Interval(centre, -np.inf, np.inf)
    half = float(stdtrit(frames - 1, 1 - _TAIL) * values.std(ddof=1, dtype=np.float64))
    return Interval(centre, centre - half / frames**0.5, centre + half / frames**0.5)


def mean_db(values: np.ndarray, paired_with: np.ndarray | None = None) -> Interval:
    """The mean of positive values (F,) in dB, with an interval by the delta method.

    With `paired_with`, the values of another receiver on the same frames, the result is the ratio
    of the two means.
    """
    if paired_with is None and not values.any():  # a bound without noise
        return Interval(-np.inf, -np.inf, -np.inf)
    sides = [values] if paired_with is None else [values, paired_with]
    if not all(np.isfinite(side).all() for side in sides):  # the NMSE of a user with no path
        return Interval(*[np.inf if paired_with is None else np.nan] * 3)
    level, influence = 0.0, np.zeros(len(values))
    for sign, side in zip((1, -1), sides, strict=False):
        centre = max(float(side.mean(dtype=np.float64)), np.finfo(float).tiny)
        level += sign * 10 * np.log10(centre)
        influence += sign * 10 / np.log(10) * (side.astype(np.float64) / centre - 1)
    spread = mean(influence)
    return Interval(*(float(level + end - spread.value) for end in spread))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(gammaincinv(mean**2 / variance, probability) * variance / mean)
