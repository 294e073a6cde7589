"""Simulation-based calibration, and the coverage of the evidence's error, in one `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._methods.population import draw
from tests.checks import KEY
from tests.skewed import LEVEL

pytestmark = pytest.mark.slow
NUM_SETS, NUM_RANKS = 200, 20
PRIOR = aimm.Normal(0.5, 1.5)


def logdensity(theta, y):
    """The data see θ² alone, so there are two modes, which the prior weighs unequally."""
    return PRIOR.log_prob(theta) + norm.logpdf(y, theta**2, 0.3)


def simulate():
    rng = np.random.default_rng(0)
    truths = rng.normal(0.5, 1.5, NUM_SETS)
    data = rng.normal(truths**2, 0.3)
    method = aimm.PopulationAIMM(num_walkers=256, capacity=8, search_effort=0.25)

    def fit(key, y):
        return aimm.sample(
            logdensity, PRIOR, key=key, args=y, method=method, num_draws=500, throw=False
        )

    results = jax.jit(jax.vmap(fit))(jax.random.split(KEY, NUM_SETS), data)
    draws = np.asarray(results.draws).reshape(NUM_SETS, -1)[:, ::100][:, : NUM_RANKS - 1]
    p_values = []
    for statistic in (lambda t: t, lambda t: np.abs(t**2 - data[:, None])):
        ranks = np.sum(statistic(draws) < statistic(truths[:, None]), axis=1)
        p_values.append(stats.chisquare(np.bincount(ranks // 4, minlength=NUM_RANKS // 4)).pvalue)
    return results, data, 2 * min(p_values)


def test_ranks_are_uniform_and_the_evidence_error_is_honest():
    results, data, p_value = simulate()
    assert p_value > LEVEL
    grid = np.linspace(-8, 8, 16_001)[:, None]
    terms = stats.norm.logpdf(grid, 0.5, 1.5) + stats.norm.logpdf(data, grid**2, 0.3)
    errors = results.log_evidence - (special.logsumexp(terms, axis=0) + np.log(1e-3))
    covered = int(np.sum(np.abs(errors) < 2 * results.log_evidence_error))
    assert stats.binomtest(covered, NUM_SETS, 0.9545).pvalue > LEVEL


@pytest.mark.long
def test_a_kernel_that_forgets_its_proposal_density_fails(monkeypatch):
    monkeypatch.setattr(draw, "log_ratio", lambda log_target, _: jnp.asarray(log_target))
    jax.clear_caches()
    try:
        assert simulate()[2] < LEVEL
    finally:
        jax.clear_caches()
