import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._problem.rounding import rounding_error
from tests.checks import target_of

EPS = np.finfo(float).eps


def error_of(logdensity):
    return rounding_error(target_of(logdensity, aimm.Normal(0, 1)), np.full((1, 1), 0.5))[0] / EPS


def test_without_cancellation_the_error_is_that_of_the_value():
    assert error_of(lambda x: -(x**2) - 100) == pytest.approx(100, rel=0.1)


def test_terms_that_cancel_count_at_their_own_size_through_sums_and_products():
    rows = np.full(100, 1e6)
    error = error_of(lambda x: 0.5 * jnp.sum(jnp.where(rows > 0, (rows + x) - rows, 1e30)))
    assert error == pytest.approx(0.5 * 10 * 1e6, rel=0.1)
