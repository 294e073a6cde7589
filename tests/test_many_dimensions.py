"""Past 160 dimensions, where the metric is low rank and there is no curved component."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import aimm_jax as aimm
from tests.checks import ERRORS, KEY, assert_evidence, assert_moments

pytestmark = pytest.mark.slow
DIMENSION = 200
SCALES = np.geomspace(0.01, 10, DIMENSION)
START = aimm.Normal(np.zeros(DIMENSION), 2)


def autoregression(u):
    return -(u[0] ** 2 + jnp.sum((u[1:] - 0.9 * u[:-1]) ** 2) / 0.19) / 2


def test_a_correlated_normal_of_many_scales_gets_its_evidence():
    result = aimm.sample(lambda x: autoregression(x / SCALES), START, key=KEY, num_draws=2000)
    logs = np.log(SCALES).sum() + (DIMENSION - 1) / 2 * np.log(0.19)
    assert_evidence(result, logs + DIMENSION / 2 * np.log(2 * np.pi))
    assert_moments(result.draws, 0, SCALES)
    assert "past 160 dimensions: the curved component" in result.summary()


@pytest.mark.long
def test_two_modes_get_their_weights():
    def logdensity(x):
        return jnp.logaddexp(-jnp.sum((x + 1) ** 2), np.log(3) - jnp.sum((x - 1) ** 2))

    result = aimm.sample(logdensity, START, key=KEY, num_draws=2000)
    assert_evidence(result, np.log(4) + DIMENSION / 2 * np.log(np.pi))
    assert abs(np.mean(result.draws[..., 0] > 0) - 0.75) < 0.06


def log_gammas(x, shape):
    return jnp.sum(shape * x - jnp.exp(x))


@pytest.mark.parametrize(("shape", "has_evidence"), [(4.0, True), (0.5, False)])
def test_hamiltonian_moves_alone_give_the_draws_and_any_evidence_is_honest(shape, has_evidence):
    result = aimm.sample(log_gammas, START, key=KEY, args=shape)
    assert result.ok and result.acceptance_rate < 0.05 and result.num_divergences < 200
    assert_moments(result.draws, special.digamma(shape), special.polygamma(1, shape) ** 0.5)
    if has_evidence:
        miss = result.log_evidence - DIMENSION * special.gammaln(shape)
        assert abs(miss) < ERRORS * result.log_evidence_error
    else:
        assert np.isnan(result.log_evidence) and np.isnan(result.log_evidence_error)
        assert "none: the proposals and the draws overlap too little" in result.summary()
        with pytest.raises(ValueError, match="gave no evidence"):
            aimm.compare({"only": result})


@pytest.mark.long
def test_a_funnel_that_only_a_curve_could_follow_is_flagged():
    def funnel(x):
        return -(x[0] ** 2 / 9 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0])) / 2

    with pytest.warns(aimm.SamplingWarning):
        assert not aimm.sample(funnel, START, key=KEY, num_draws=1000).ok
