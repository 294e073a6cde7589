import math

import numpy as np
import pytest
from scipy import signal, stats

from benchmarks.paper import measures

SIZE = 400_000


def autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=(SIZE, 1))
    return 5 + math.sqrt(1 - correlation**2) * signal.lfilter([1], [1, -correlation], noise, axis=0)


@pytest.mark.parametrize(("cutoff", "lags"), [("last", 1000), ("first", 20)])
def test_ess_is_that_of_the_slowest_coordinate(cutoff, lags):
    draws = np.hstack([autoregression(0.3), autoregression(0.8)])
    # Sokal's error of a sum of autocorrelations, plus the part below 0.01 that is left out.
    tolerance = 4 * math.sqrt(2 * (2 * lags + 1) / SIZE) + 0.01
    assert measures.ess(draws, cutoff) == pytest.approx(0.2 / 1.8, rel=tolerance)
    assert measures.ess(draws[:, :1], cutoff) != pytest.approx(0.2 / 1.8, rel=tolerance)


def test_ess_sums_across_a_dip_only_under_the_appendix_rule():
    noise = np.random.default_rng(0).normal(size=(SIZE + 2, 1))
    echo = noise[2:] + noise[:-2]
    assert measures.ess(echo) == pytest.approx(0.5, rel=4 * math.sqrt(2 * 5 / SIZE))
    assert measures.ess(echo, "first") == 1


def test_ess_of_a_chain_that_hardly_moves():
    assert measures.ess(np.ones((100, 2))) == 0
    assert measures.ess(np.arange(SIZE)[:, None]) == pytest.approx(1 / 2001, rel=0.01)


def test_counts_on_a_short_chain():
    draws = np.array([[0, 0], [0, 0], [3, 4], [3, 4], [3, 5]])
    assert measures.acceptance(draws) == 0.5
    assert measures.jump_distance(draws) == 26 / 4
    assert measures.probability(draws[:, 0] > 1) == 0.6
    assert measures.probability(draws[:, 0] > 1, weights=np.array([4, 3, 1, 1, 1])) == 0.3
    assert measures.efficiency(0.5, seconds=10) == 0.05
    assert measures.mean_squared_error([0, 1, 0.5, 0.5], truth=0.5) == 0.125


def test_return_time_grows_when_the_chain_lingers():
    event = np.random.default_rng(0).random(SIZE) < 0.05
    tolerance = 4 / math.sqrt(event.sum())
    assert measures.return_time(event) == pytest.approx(20, rel=tolerance)
    assert measures.return_time(np.repeat(event, 7)) == pytest.approx(140, rel=tolerance)
    assert measures.return_time(np.zeros(10, bool)) == math.inf


def test_kl_is_against_the_normal_reference_kernel_estimate():
    rng = np.random.default_rng(0)
    draws = np.repeat(rng.gamma(3, size=(300, 1)), rng.integers(1, 5, 300), axis=0)
    exact = rng.gamma(3, size=(200, 1))
    bandwidth = stats.median_abs_deviation(draws, scale="normal") * (4 / 3 / len(draws)) ** 0.2
    estimate = stats.norm.pdf(exact, draws.T, bandwidth).mean(axis=1)
    log_density = stats.gamma.logpdf(exact[:, 0], 3)
    expected = np.mean(log_density - np.log(estimate))
    assert measures.kl_divergence(draws, exact, log_density) == pytest.approx(expected)
    assert measures.kl_divergence(np.ones((9, 1)), exact, log_density) == math.inf


@pytest.mark.parametrize("shift", [0, 1])
def test_kl_between_normals(shift):
    rng, scales = np.random.default_rng(0), np.array([0.5, 30])
    exact = rng.normal(0, scales, (1000, 2))
    draws = rng.normal([shift, 0], 2 * scales, (5000, 2))
    variance = 4 * (1 + 5000 ** (-1 / 3))
    log_density = stats.norm.logpdf(exact, 0, scales).sum(axis=1)
    smoothed = stats.norm.logpdf(exact, [shift, 0], math.sqrt(variance) * scales).sum(axis=1)
    # The estimate is an average over the chain, of which about a third lies under the target.
    assert measures.kl_divergence(draws, exact, log_density) == pytest.approx(
        np.mean(log_density - smoothed), abs=4 * math.sqrt(3 / 5000)
    )


def test_bad_input():
    with pytest.raises(ValueError, match="one chain"):
        measures.ess(np.zeros((4, 100, 2)))
    with pytest.raises(ValueError, match="`cutoff`"):
        measures.ess(np.zeros((100, 2)), "middle")
