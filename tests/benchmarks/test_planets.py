import itertools
import math

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from benchmarks.problems import planets

RNG = np.random.default_rng(0)
TIMES, VELOCITIES, ERRORS = np.sort(RNG.uniform(0, 600, 12)), *RNG.uniform(1, 4, (2, 12))


@pytest.fixture
def folder(tmp_path):
    for name in ("rvs_0002.txt", "51Peg.rv"):
        np.savetxt(tmp_path / name, np.column_stack([TIMES, VELOCITIES, ERRORS]))
    (tmp_path / "prior_bounds_0002.txt").write_text("P,1,  10.0, 20.0\nP,2, 30.0, 50.0\n\n")
    table = np.column_stack([np.arange(12), ERRORS, 2400 + TIMES / 10, VELOCITIES])
    path = tmp_path / "epic203771098.csv"
    np.savetxt(path, table, delimiter=",", header=",errvel,t,vel", comments="")
    return tmp_path


def test_keplers_equation_is_solved_and_differentiated():
    anomaly, e = (x.ravel() for x in np.meshgrid(np.linspace(-9, 9, 201), [0, 0.3, 0.9, 0.999]))
    mean = anomaly - e * np.sin(anomaly)
    found = jax.jit(planets.kepler)(mean, e)
    np.testing.assert_allclose(found, [np.sin(anomaly), np.cos(anomaly)], atol=1e-11)

    def sine(x):
        return planets.kepler(x[0], x[1])[0]

    both = jax.jit(lambda x: (sine(x), jax.grad(sine)(x), jax.hessian(sine)(x)))
    x, step = np.array([0.7, 0.6]), 1e-6
    for i, shift in enumerate(step * np.eye(2)):
        up, down, here = both(x + shift), both(x - shift), both(x)
        for order in range(2):
            difference = (up[order] - down[order]) / (2 * step)
            np.testing.assert_allclose(here[order + 1][i], difference, rtol=1e-6)


def velocity(period, u, times):
    amplitude, omega = 1000 ** u[0] - 1, 2 * math.pi * u[2]
    e = stats.rayleigh.ppf(u[1] * stats.rayleigh.cdf(1, scale=0.2), scale=0.2)
    mean = 2 * math.pi * (u[3] + times / period)
    anomaly = optimize.newton(lambda x: x - e * np.sin(x) - mean, mean, tol=1e-12)
    true = 2 * np.arctan(math.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
    return amplitude * (np.cos(true + omega) + e * math.cos(omega))


@pytest.mark.parametrize("num_planets", [0, 2])
def test_the_challenge_is_as_its_paper_writes_it(folder, num_planets):
    fit = planets.eprv3(folder, 2, num_planets)
    u = np.array([0.2, 0.501, 0.5, 0.2, 0.9, 0.3, 0.8, 0, 0.3, 0.4, 0.7, 0.1])[: fit.dimension]
    periods = [math.sqrt(200), 30][:num_planets]
    np.testing.assert_allclose(planets.periods(fit, u), periods)
    mean = np.full(12, 2.0)
    for period, planet in zip(periods, u[2:].reshape(-1, 5), strict=True):
        mean += velocity(period, planet[1:], TIMES - 300)
    lags = TIMES[:, None] - TIMES
    covariance = 3 * np.exp(-2 * np.sin(math.pi * lags / 20) ** 2 - lags**2 / 5000)
    covariance += np.diag(ERRORS**2 + (100**0.2 - 1) ** 2)
    expected = stats.multivariate_normal.logpdf(VELOCITIES, mean, covariance)
    assert jax.jit(fit.logdensity)(u, fit.args) == pytest.approx(expected)
    assert fit.periodic.sum() == 2 * num_planets and fit.mode_of is None


def test_51_pegasi_has_white_noise(folder):
    fit, u = planets.pegasi51(folder), np.array([0, 0.5, 0, 0.2, 0.9, 0.3, 0.8])
    expected = stats.norm.logpdf(VELOCITIES, velocity(1.25, u[3:], TIMES - TIMES.mean()), ERRORS)
    assert jax.jit(fit.logdensity)(u, fit.args) == pytest.approx(expected.sum())


def test_each_order_of_the_periods_is_a_mode(folder):
    fit, draws = planets.eprv3(folder, 2, 3, "broad"), np.zeros((6, 17))
    draws[:, 2::5] = list(itertools.permutations([0.1, 0.5, 0.7]))
    assert sorted(fit.mode_of(draws)) == list(range(len(fit.mode_shares)))


def test_k2_24_integrates_its_offset(folder):
    fit, x = planets.k2_24(folder), np.array([1.0, 0.5, 0.02, 0.001, 1.2])
    mean = np.r_[np.exp(x[:2]), x[2:4]] @ fit.args[0]
    sd = np.hypot(ERRORS, x[4])
    offsets = np.linspace(-30, 30, 601)
    likelihood = stats.norm.pdf(VELOCITIES, mean + offsets[:, None], sd).prod(axis=1)
    expected = math.log(integrate.trapezoid(likelihood, offsets)) + fit.start.log_prob(x)
    assert jax.jit(fit.logdensity)(x, fit.args) == pytest.approx(float(expected))


def test_bad_input(folder):
    with pytest.raises(ValueError, match="set 1 to 6"):
        planets.eprv3(folder, 0, 1)
    with pytest.raises(ValueError, match='"narrow" or "broad"'):
        planets.eprv3(folder, 2, 1, "wide")
    with pytest.raises(FileNotFoundError, match="rvs_0001"):
        planets.eprv3(folder, 1, 1)
