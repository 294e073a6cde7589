import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import aimm_jax as aimm
from benchmarks.paper import measures, rivals

pytestmark = pytest.mark.usefixtures("lenient")

START = aimm.Normal(np.array([0.0, 2.0]), np.array([2.0, 4.0]))
REPLICATES, STEPS = 16, 6000
SETTINGS = {
    "AMH": {"num_initial": 300},
    "AGM": {"num_components": 2, "num_initial": 1000},
    "IMIS": {"num_initial": 500, "batch_size": 250},
}
# The first coordinate is the log of a Gamma(3); the second is normal about twice the first.
MEAN = special.digamma(3) * np.array([1, 2]) + [0, 3]
VARIANCE = special.polygamma(1, 3) * np.array([1, 4]) + [0, 0.25]
LOG_EVIDENCE = math.lgamma(3) + 0.5 * math.log(2 * math.pi * 0.25)


def logdensity(x):
    return 3 * x[0] - jnp.exp(x[0]) - 2 * (x[1] - 2 * x[0] - 3) ** 2


def replicate(rival, start=START, **settings):
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return jax.jit(jax.vmap(lambda key: rival(logdensity, start, key, STEPS, **settings)))(keys)


@functools.cache
def run(name):
    return replicate(rivals.RIVALS[name], **SETTINGS.get(name, {}))


def worst_error(runs):
    """Of the means and variances, in standard errors over the replicates."""
    first = 0 if runs.accepted is None else STEPS // 2
    deviations, weights = (
        np.asarray(runs.draws)[:, first:] - MEAN,
        np.asarray(runs.weights)[:, first:],
    )
    values = np.concatenate([deviations, deviations**2 - VARIANCE], axis=-1)
    estimates = np.einsum("rs,rsv->rv", weights / weights.sum(axis=1, keepdims=True), values)
    return np.max(np.abs(estimates.mean(axis=0)) / stats.sem(estimates))


@pytest.mark.parametrize("name", rivals.RIVALS)
def test_each_rival_samples_a_skewed_target(name):
    assert run(name).draws.shape == (REPLICATES, STEPS, 2)
    assert worst_error(run(name)) < 4


def test_a_forgotten_proposal_density_is_caught():
    class Forgetful(aimm.Normal):
        def log_prob(self, position):
            return 0.0

    assert worst_error(replicate(rivals.independence, Forgetful(START.loc, START.scale))) > 4


@pytest.mark.parametrize(("adaptive", "fixed"), [("AMH", "RWMH"), ("AGM", "IM")])
def test_adaptation_pays(adaptive, fixed):
    sizes = [
        [measures.ess(chain[STEPS // 2 :], "first") for chain in np.asarray(run(name).draws)]
        for name in (adaptive, fixed)
    ]
    gains = np.subtract(*sizes)
    assert gains.mean() > 4 * stats.sem(gains)


def test_acceptances_are_the_moves():
    draws, accepted = np.asarray(run("AMH").draws[0]), np.asarray(run("AMH").accepted[0])
    assert measures.acceptance(draws) == accepted[1:].mean()


def test_imis_weights_are_even_and_average_to_the_evidence():
    weights = np.exp(np.asarray(run("IMIS").log_weights) - LOG_EVIDENCE)
    # Its proposals depend on the points they weigh, which biases one run by less than its error.
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(STEPS)
    assert np.mean(weights**2) < 2


def test_bad_input():
    with pytest.raises(ValueError, match="`num_initial`"):
        rivals.imis(logdensity, START, jax.random.key(0), 100)
    with pytest.raises(ValueError, match=r"`covariance`.*\(2, 2\)"):
        rivals.random_walk(logdensity, START, jax.random.key(0), 100, covariance=np.ones(2))
