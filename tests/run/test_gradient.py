"""The gradient of the evidence, on a model where y ~ N(0, scale² + 1) exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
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


def evidence(logdensity, **settings):
    return aimm.sample(logdensity, aimm.Normal(0.0, 2.0), key=KEY, **settings).log_evidence


def of_closure(mean, **settings):
    """It is log N(1; mean, 2)."""
    return evidence(lambda x: norm.logpdf(x, mean) + norm.logpdf(1, x), **settings)


@pytest.mark.usefixtures("lenient")
def test_a_closure_has_derivatives_of_every_order():
    assert jax.value_and_grad(of_closure)(0.0) == pytest.approx((-1.5155, 0.5), abs=0.005)
    assert jax.grad(jax.grad(of_closure))(0.0) == pytest.approx(-0.5, abs=0.005)
    assert jax.hessian(of_closure)(0.0) == pytest.approx(-0.5, abs=0.005)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_closure_may_hold_a_value_that_jit_and_vmap_trace():
    both = jax.value_and_grad(lambda mean: of_closure(mean, method=PLAIN))
    values, slopes = jax.jit(jax.vmap(both))(np.array([0.0, 2.0]))
    np.testing.assert_allclose(values, -1.5155, atol=0.01)
    np.testing.assert_allclose(slopes, [0.5, -0.5], atol=0.01)


def with_jump(height):
    return lambda t: evidence(lambda x: norm.logpdf(x) + jnp.where(x < t, 0, height))


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("height", [-np.log(3), -np.inf], ids=["step", "edge"])
def test_a_step_that_moves_has_no_derivative(height):
    assert np.isnan(jax.grad(with_jump(height))(0.0))


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_kink_that_moves_and_an_edge_that_does_not_have_one():
    def laplace(t):
        return evidence(lambda x: jnp.where(x > 0, -jnp.abs(x - t), -jnp.inf))

    assert jax.grad(laplace)(1.0) == pytest.approx(1 / (2 * np.e - 1), abs=0.04)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_bound_that_moves_has_one():
    found = jax.grad(lambda t: evidence(norm.logpdf, bounds=(-5, t)))(0.0)
    assert found == pytest.approx(np.sqrt(2 / np.pi), abs=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_derivative_that_is_small_beside_its_terms_is_not_lost_in_their_noise():
    def model(top):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Uniform(0, top)), 0.002), obs=1.0)

    found = jax.grad(lambda t: aimm.sample(aimm.from_numpyro(model, t), key=KEY).log_evidence)(1.5)
    assert found == pytest.approx(-1 / 1.5, abs=0.01)
