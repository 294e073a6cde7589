"""Gradients that are wrong, and solvers that raise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._target.inspection import contradicts_gradient, doubts_gradient
from tests.checks import KEY, assert_evidence, assert_moments, target_of

RNG = np.random.default_rng(0)
MATRIX, Y = RNG.normal(size=(30, 30)), RNG.normal(size=30)
START, POINTS = aimm.Normal(np.zeros(30), 2.0), 2 * RNG.normal(size=(64, 30))


def linear_model(backward):
    product = jax.custom_vjp(lambda x: jnp.matmul(MATRIX, x))
    product.defvjp(lambda x: (product(x), None), lambda _, c: (jnp.matmul(backward, c),))
    return lambda x: -jnp.sum((product(x) - Y) ** 2 + x**2) / 2


def scaled_tangent(factor):
    square = jax.custom_jvp(lambda x: x @ x)
    square.defjvp(lambda x, t: (square(*x), factor * 2 * x[0] @ t[0]))
    return lambda x: -square(x)


def is_contradicted(logdensity):
    target = target_of(logdensity, START)
    assert doubts_gradient(target.density)
    return contradicts_gradient(target, POINTS)[0]


def test_a_wrong_rule_is_found_and_the_mended_one_is_seen_at_once():
    assert is_contradicted(linear_model(MATRIX))
    assert not is_contradicted(linear_model(MATRIX.T))


@pytest.mark.usefixtures("float32")
def test_a_rough_gradient_passes_where_a_factor_or_a_sign_does_not():
    found = [bool(is_contradicted(scaled_tangent(factor))) for factor in (1, 1.03, 0.5, -1, 0)]
    assert found == [False, False, True, True, True]


def test_a_rule_is_found_behind_a_wrapper():
    @jax.custom_gradient
    def square(x):
        return x @ x, lambda cotangent: cotangent * x

    assert is_contradicted(lambda x: -square(x))


def test_the_rules_of_jax_are_not_doubted():
    assert not doubts_gradient(target_of(lambda x: -jnp.logaddexp(x, -x).sum(), START).density)


def test_sample_names_a_wrong_gradient_before_it_searches():
    with pytest.raises(RuntimeError, match="gradient of `logdensity` is wrong"):
        aimm.sample(linear_model(MATRIX), START, key=KEY)


@pytest.mark.slow
def test_a_gradient_that_was_stopped_is_done_without():
    def logdensity(x):
        return -jnp.sum((jax.lax.stop_gradient(x) - 3) ** 2) * 50

    result = aimm.sample(logdensity, aimm.Normal(np.zeros(2), 2.0), key=KEY)
    assert_evidence(result, np.log(np.pi / 50))
    assert_moments(result.draws, 3, 0.1)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_solver_that_raises_gets_advice():
    def logdensity(x):
        return -(eqx.error_if(x, x > 3, "The maximum number of solver steps was reached") ** 2)

    with pytest.raises(RuntimeError, match=r"solver steps was reached(.|\n)*`throw=False`"):
        aimm.sample(logdensity, aimm.Normal(0.0, 2.0), key=KEY)
