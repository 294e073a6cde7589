"""+inf is an error where mass lies, and no more than an overflow where none does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._target.poles import excuse_overflow
from tests.checks import assert_mean, target_of


def infinite_beyond(x, edge):
    return jnp.where(x > edge, jnp.inf, -(x**2) / 2)


@pytest.mark.parametrize(("edge", "is_pole"), [(0.1, True), (5.0, True), (30.0, False)])
def test_a_pole_is_where_the_density_has_not_yet_fallen_away(edge, is_pole):
    target = target_of(infinite_beyond, aimm.Normal(0, 2), edge)
    values, counters = jax.jit(lambda target, x: target.evaluate(x))(
        target, np.array([[0.0], [50.0]])
    )
    assert counters.num_infinite == 1
    assert (
        bool(excuse_overflow(target, counters, np.array([[0.0], [50.0]]), values).num_infinite)
        == is_pole
    )


@pytest.mark.parametrize("start_sd", [2, 30])
def test_a_regression_whose_variance_underflows_far_away(float32, start_sd):
    rng = np.random.default_rng(0)
    x = rng.normal(100, 15, 400)
    y = 26 + 0.6 * x + 18 * rng.normal(size=400)
    fit = np.polyfit(x, y, 1)[::-1]
    for seed in range(5):
        start = aimm.Normal(np.zeros(3), start_sd)
        result = aimm.sample(regression, start, key=jax.random.key(seed), args=(x, y))
        assert result.ok
        assert_mean(result.draws[..., :2], fit)


def regression(p, data):
    x, y = data
    return jnp.sum(norm.logpdf(y, p[0] + p[1] * x, jnp.exp(p[2]))) + jnp.sum(
        norm.logpdf(p, 0.0, 1e3)
    )
