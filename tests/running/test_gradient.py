"""The gradient of the evidence, on a model where y ~ N(0, scale² + 1) exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from tests.checks import ERRORS, KEY

Y = np.array([2.5, -1.0])
PLAIN = aimm.PopulationAIMM(search_effort=0, warp=False, local_moves=False, capacity=4)


def logdensity(x, args):
    return jnp.sum(norm.logpdf(x, 0, args["scale"]) + norm.logpdf(args["y"], x)) * args["power"]


def fit(scale, **settings):
    args = {"scale": scale, "y": Y, "power": 1}
    return aimm.sample(logdensity, aimm.Normal(np.zeros(2), 2), key=KEY, args=args, **settings)


def assert_right(gradient, result):
    exact = jax.grad(lambda s: jnp.sum(norm.logpdf(Y, 0, jnp.sqrt(s**2 + 1))))(1.2)
    terms = np.sum(np.asarray(result.draws) ** 2 / 1.2**3 - 1 / 1.2, axis=2)
    assert gradient == pytest.approx(terms.mean(), rel=0.01)
    assert abs(gradient - exact) < ERRORS * terms.std() / np.sqrt(np.min(result.ess))


def with_result(scale, **settings):
    return (result := fit(scale, **settings)).log_evidence, result


@pytest.mark.usefixtures("lenient")
def test_outside_jit_it_comes_from_the_same_run():
    gradient, result = jax.grad(with_result, has_aux=True)(1.2)
    assert_right(gradient, result)
    np.testing.assert_array_equal(result.draws, fit(1.2).draws)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_through_jit():
    jitted = jax.jit(lambda scale: fit(scale, method=PLAIN))
    gradient, result = jax.grad(lambda s: ((r := jitted(s)).log_evidence, r), has_aux=True)(1.2)
    assert_right(gradient, result)


@pytest.mark.usefixtures("lenient")
def test_nothing_else_has_one():
    with pytest.raises(TypeError, match="`draws` has none"):
        jax.grad(lambda scale: fit(scale).draws.mean())(1.2)
