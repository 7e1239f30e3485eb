"""The steps of a survey and of the site's estimator, against literal Gaussian formulas."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntfas_torch import System, design_schedule
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.solvers.site.measurement import Measurement, white_posterior
from ntfas_torch.solvers.site.mixture import MixtureFilters
from ntfas_torch.solvers.site.site import learn_site, port_visits
from ntfas_torch.solvers.site.sparse import SparseSteps
from ntfas_torch.solvers.site.stage import converted
from ntfas_torch.solvers.site.survey import Survey, Users

DOUBLE = torch.zeros(0, dtype=torch.cdouble)


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def steering(rows, columns, frequencies):
    return np.exp(2j * np.pi * frequencies @ np.indices((rows, columns)).reshape(2, -1))


def beam_matrix(beams):
    grid = np.indices(beams.shape).reshape(2, -1).T / beams.shape
    return steering(beams.rows, beams.columns, grid).T


def few_paths(rng, beams, users, paths=2):
    waves = steering(beams.rows, beams.columns, rng.random((users, paths, 2)))
    return (normal(rng, users, paths, 1) * waves).sum(1) / paths**0.5


class Problem:
    """One user at a site of 4 x 6 elements, with the literal A, z and noise variance."""

    def __init__(self, seed, slots=2, direct_link=False):
        rng, self.beams, noise = np.random.default_rng(seed), Beams(4, 6), 0.5
        h, channels = normal(rng, 8, 24), torch.tensor(few_paths(rng, self.beams, 6)).cfloat()
        channels = channels / channels.abs().square().mean(1, keepdim=True).sqrt()
        users = Users(channels, torch.zeros(6), torch.ones(6))
        self.site = learn_site(torch.tensor(h), 0.0, self.beams, users)
        schedule = design_schedule(System(ris_elements=24, slots=slots))
        schedule = schedule.replace(direct_link=direct_link)
        self.exact = Measurement.of(self.site, schedule)
        self.measurement = converted(self.exact, DOUBLE)

        theta, root = schedule.phase_values, port_visits(schedule).numpy()[:, None] ** 0.5
        phi = (h * few_paths(rng, self.beams, 1)) @ theta.T + normal(rng, 8, slots) / root / 2
        phi = phi + 30 * direct_link * normal(rng, 8, 1)
        self.seen, _ = self.measurement.observe(
            torch.tensor(phi)[None, None], torch.tensor([[noise]]).double()
        )
        if direct_link:
            theta, phi = theta - theta.mean(0), phi - phi.mean(1, keepdims=True)
        self.a = ((h * root)[:, None] * theta).reshape(-1, 24)
        level = float(self.seen.level)
        self.z, self.noise = (phi * root).ravel() / level, noise / level**2

    def gaussian(self, covariance):
        """The posterior mean, its variance in an element, log p(z), and the covariance of z."""
        c = self.a @ covariance @ self.a.conj().T + self.noise * np.eye(len(self.z))
        gain = covariance @ self.a.conj().T @ np.linalg.inv(c)
        variance = np.trace(covariance - gain @ self.a @ covariance).real / len(covariance)
        evidence = -np.linalg.slogdet(c)[1] - (self.z.conj() @ np.linalg.solve(c, self.z)).real
        return gain @ self.z, variance, evidence, c


@given(st.integers(1, 5), st.integers(1, 5))
def test_beams_are_plane_waves(rows, columns):
    beams, rng = Beams(rows, columns), np.random.default_rng(0)
    matrix, g, x = beam_matrix(beams), normal(rng, rows * columns), normal(rng, len(beams))
    assert np.allclose(beams.analyse(torch.tensor(g)), matrix.conj().T @ g)
    assert np.allclose(beams.combine(torch.tensor(x)), matrix @ x)


@given(st.integers(0, 999), st.integers(2, 5), st.booleans())
def test_the_white_prior_gives_the_linear_mmse_estimate(seed, slots, direct_link):
    problem = Problem(seed, slots, direct_link)
    found = white_posterior(problem.measurement, problem.seen)
    mean, variance, *_ = problem.gaussian(np.eye(24))
    assert np.allclose(found.mean[0], mean, atol=1e-6)
    assert float(found.variance) == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_mixture_gives_its_literal_posterior_mean(seed):
    problem = Problem(seed)
    a, z, site, matrix = problem.a, problem.z, problem.site, beam_matrix(problem.beams)
    powers = [*site.mixture.powers.numpy(), site.beam_powers.numpy()]
    covariances = [(matrix * each) @ matrix.conj().T for each in powers]
    for index, factors in enumerate(site.mixture.factors.numpy()):
        covariances[index] += factors.T @ factors.conj()
    means, logs = [], []
    for covariance in covariances:
        assert np.trace(covariance).real == pytest.approx(24, rel=1e-4)
        heard = a @ covariance @ a.conj().T
        power = (np.vdot(z, z).real - len(z) * problem.noise) / np.trace(heard).real
        for _ in range(2):
            inverse = np.linalg.inv(problem.gaussian(power * covariance)[3])
            power *= (z.conj() @ inverse @ heard @ inverse @ z / np.trace(inverse @ heard)).real
        mean, _, evidence, _ = problem.gaussian(power * covariance)
        means.append(mean)
        logs.append(evidence)
    weights = np.exp(np.subtract(logs, max(logs))) * ([1] * 12 + [12])
    filters = converted(MixtureFilters.of(site, problem.exact), DOUBLE)
    found, _ = filters.posterior(problem.measurement, problem.seen)
    assert np.allclose(found.mean[0], weights @ means / weights.sum(), atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_step_follows_the_dense_rule(seed):
    problem, rng = Problem(seed), np.random.default_rng(seed)
    matrix, powers = beam_matrix(problem.beams), np.zeros(96)
    powers[rng.choice(96, 20, replace=False)] = rng.random(20) / 10
    background = 2e-4 * problem.site.beam_powers.numpy()

    def solved(powers):
        return problem.gaussian((matrix * (powers + background * powers.sum())) @ matrix.conj().T)

    d, inverse = problem.a @ matrix, np.linalg.inv(solved(powers)[3])
    heard, reach = d.conj().T @ inverse @ problem.z, np.diag(d.conj().T @ inverse @ d).real
    mean, _, evidence, _ = solved(powers * abs(heard) / reach**0.5)
    given = problem.measurement, problem.beams, problem.seen, torch.tensor(powers)[None]
    with torch.no_grad():
        found = SparseSteps(1)(*given).posterior
    assert np.allclose(found.mean[0], mean, atol=5e-3)
    lead = found.evidence - white_posterior(problem.measurement, problem.seen).evidence
    assert float(lead) == pytest.approx(evidence - problem.gaussian(np.eye(24))[2], abs=0.05)


@pytest.mark.parametrize("grid", [(8, 8), (4, 16), (1, 48)])
def test_a_survey_finds_h_up_to_a_plane_wave_from_estimates_in_any_gauge(grid):
    rng, beams, frames, noise = np.random.default_rng(1), Beams(*grid), 40, 1e-3
    elements = grid[0] * grid[1]
    h = normal(rng, 8, 3) @ steering(*grid, rng.random((3, 2))) / 3**0.5
    g = few_paths(rng, beams, 4 * frames).reshape(frames, 4, -1).swapaxes(1, 2)
    gauge, units = normal(rng, frames, 1, elements), 10.0 ** rng.integers(-9, 3, frames)
    seen = h + normal(rng, frames, 8, elements) * (noise / 4) ** 0.5
    estimates = seen * gauge, g / gauge.swapaxes(1, 2) * units[:, None, None], noise * units**2
    survey = Survey(torch.ones(8), beams)
    for part in zip(*(torch.tensor(each).split(16) for each in estimates), strict=True):
        survey.add(*part, keep=torch.ones(len(part[0]), dtype=torch.bool))
    found = survey.findings()

    factors = (h.conj() * found.ris_to_bs.numpy()).sum(0) / (abs(h) ** 2).sum(0)
    error = np.mean(abs(found.ris_to_bs.numpy() - h * factors) ** 2)
    assert 0.5 < found.error / error < 2
    assert found.variation == 0
    best_wave = abs(np.fft.fft2(factors.reshape(grid), (512, 512))).max() ** 2 / elements
    assert best_wave > 0.98 * np.sum(abs(factors) ** 2)
