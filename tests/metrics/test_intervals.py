import numpy as np
import pytest
from scipy import stats

from ntfas_torch.metrics import intervals


def coverage(draw, interval, truth):
    rng = np.random.default_rng(0)
    results = [interval(draw(rng)) for _ in range(1000)]
    return np.mean([each.low <= truth <= each.high for each in results])


@pytest.mark.parametrize("burst_chance", [0, 0.002, 0.05])
def test_the_error_rate_is_covered_when_errors_come_in_bursts(burst_chance):
    def draw(rng):
        return rng.poisson(0.3, 300) + 99 * (rng.random(300) < burst_chance)

    truth = (0.3 + 99 * burst_chance) / 1584
    assert coverage(draw, lambda errors: intervals.error_rate(errors, 1584, 99), truth) > 0.93


def test_no_errors_give_the_poisson_bound_on_bursts():
    value, low, high = intervals.error_rate(np.zeros(500, int), 1584, 99)
    assert value == low == 0
    assert high == pytest.approx(-np.log(0.025) * 99 / (500 * 1584))


def test_the_mean_has_students_interval():
    values = np.random.default_rng(0).standard_normal(12)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert intervals.mean(values)[1:] == pytest.approx(tuple(expected))


def test_a_paired_ratio_in_db_is_covered():
    def draw(rng):
        return rng.exponential(1, 400) * rng.gamma(4, [[2], [1]], (2, 400))

    covered = coverage(draw, lambda pair: intervals.mean_db(*pair), 10 * np.log10(2))
    assert covered == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("rate", [0.002, 0.1, 0.5, 0.9, 0.998])
def test_the_interval_of_a_word_error_rate_covers_it_at_both_ends(rate):
    runs = np.random.default_rng(100).binomial(4, rate, (300, 100))
    found = [intervals.word_error_rate(errors, 4, 1) for errors in runs]
    assert np.mean([each.low <= rate <= each.high for each in found]) >= 0.92
    np.testing.assert_allclose([each.value for each in found], runs.mean(1) / 4)
