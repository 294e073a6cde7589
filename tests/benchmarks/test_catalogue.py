import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from benchmarks.costs import catalogue


def test_the_exact_evidence_is_the_densitys_integral():
    """By importance sampling about the main peak, which shares nothing with the closed form."""
    series = catalogue.simulate(2)
    log_evidence, edges, below = catalogue.exact(series)
    density = jax.jit(jax.vmap(lambda x: catalogue.logdensity(x, series)))
    frequency, (times, values) = edges[np.argmax(np.diff(below))], series
    angles = 2 * np.pi * frequency * times
    linear = optimize.lsq_linear(np.c_[np.cos(angles), np.sin(angles), np.ones(30)], values).x
    proposal = stats.multivariate_t(
        [frequency, *linear, 0], np.diag([7e-5, *[0.3] * 3, 0.2]) ** 2, 5
    )
    points = proposal.rvs(200_000, np.random.default_rng(0))
    peak = special.logsumexp(density(points) - proposal.logpdf(points)) - np.log(len(points))
    share = np.ptp(np.interp([frequency - 1e-3, frequency + 1e-3], edges, below))
    assert peak == pytest.approx(log_evidence + np.log(share), abs=0.03)
