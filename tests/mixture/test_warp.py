"""Any warp at all must be invertible, with the right Jacobian, in NumPy and in JAX alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aimm_jax._mixture.carry import unwarped
from aimm_jax._mixture.mixture import Mixture
from aimm_jax._mixture.warp import Warp
from tests.checks import ERRORS, KEY
from tests.warps import random_warp

DIMENSION = 10
warps = st.builds(random_warp, st.just(DIMENSION), st.integers(0, 8), st.integers(0, 2**32 - 1))
examples = settings(deadline=None, max_examples=40, derandomize=True, database=None)

forward, inverse = jax.jit(Warp.forward), jax.jit(Warp.inverse)
jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda w, z: w.forward(z[None])[0][0], 1), (None, 0)))


def points(reach, size=32):
    """Normal draws, with one coordinate of each as far out as `reach`."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(size, DIMENSION))
    z[np.arange(size), np.arange(size) % DIMENSION] = rng.choice([-reach, reach], size)
    return z


@examples
@given(warps, st.floats(0, 8))
def test_the_inverse_undoes_it_and_the_jacobian_is_the_derivatives(warp, reach):
    z = points(reach)
    x, log_jacobian = warp.forward(z)
    back, same = warp.inverse(x)
    np.testing.assert_allclose(back, z, atol=1e-6)
    np.testing.assert_allclose(same, log_jacobian, atol=1e-6)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians(warp, z))[1], log_jacobian, atol=1e-6)
    np.testing.assert_allclose(forward(warp, z)[0], x, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(inverse(warp, x)[0], z, atol=1e-6)


@examples
@given(warps, st.floats(0, 8))
def test_in_float32_a_round_trip_loses_no_more_than_rounding_must(warp, reach):
    z = points(reach)
    x = warp.forward(z)[0]
    # Rounding x moves z by this much, whatever the arithmetic.
    sizes = np.abs(x) + np.abs(warp.coupling.centre) + warp.coupling.unit
    slack = np.abs(np.linalg.inv(jacobians(warp, z))) @ sizes[..., None] + np.abs(z[..., None])
    with jax.enable_x64(False):
        back = inverse(warp, forward(warp, z)[0])[0]
    assert back.dtype == np.float32
    assert np.all(np.abs(np.asarray(back) - z) < 100 * np.finfo(np.float32).eps * slack[..., 0])


@examples
@given(warps, st.floats(10, 1e6))
def test_far_in_the_tails_it_stays_finite_in_float32(warp, reach):
    with jax.enable_x64(False):
        for image in (*forward(warp, points(reach)), *inverse(warp, points(reach))):
            assert np.all(np.isfinite(image))


def test_an_inactive_warp_changes_no_bit():
    z = points(3.0) * 1e-20
    for image, log_jacobian in (f(Warp.inactive(DIMENSION), z) for f in (forward, inverse)):
        assert np.array_equal(image, z) and not np.any(log_jacobian)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_a_warped_mixture_has_the_density_of_its_draws(has_jacobian):
    """The mean of p / Q over draws of Q is one, for any density p that Q covers."""
    warp = random_warp(3, 2, 0)
    inner = Mixture.empty(2, 3, df=7).insert(0, jnp.array([0.5, 0, -0.3]), jnp.eye(3), 0.0)
    mixture = unwarped(inner, warp)
    np.testing.assert_allclose(mixture.means[0], warp.forward(np.asarray(inner.means))[0][0])
    draws = np.asarray(mixture.sample(KEY, 50_000))
    log_proposal = (
        mixture.log_prob(draws) if has_jacobian else inner.log_prob(warp.inverse(draws)[0])
    )
    low, high = np.quantile(draws, [0.3, 0.7], axis=0)
    inside = np.all((draws > low) & (draws < high), axis=1)
    weights = np.where(inside, np.exp(-np.asarray(log_proposal)) / np.prod(high - low), 0)
    error = weights.std() / np.sqrt(len(weights))
    assert (abs(weights.mean() - 1) < ERRORS * error) == has_jacobian
