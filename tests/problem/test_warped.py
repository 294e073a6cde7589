"""Moves in a warped space must leave exact draws of the target exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._base.random import fast_key
from aimm_jax._mixture.mixture import Mixture
from aimm_jax._moves.independence import Proposal, evaluate, independence_block
from aimm_jax._problem import warped
from aimm_jax._problem.defensive import read_space
from aimm_jax._problem.intake import read_target
from tests import skewed
from tests.checks import KEY
from tests.warps import random_warp

WARP = random_warp(2, 1, 0)


@pytest.fixture(scope="module")
def target():
    space = read_space(skewed.START, None, None)
    plain = read_target(skewed.logdensity, skewed.START, space, None, fast_key(KEY))
    return warped.warped(plain, WARP)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_independence_steps_are_exact_only_with_the_jacobian(target, monkeypatch, has_jacobian):
    if not has_jacobian:
        monkeypatch.setattr(warped, "_plus", lambda log_density, log_jacobian: log_density)
    z = WARP.inverse(skewed.exact_draws(20_000))[0]
    factor = jnp.linalg.cholesky(np.cov(z.T))
    proposal = Proposal(Mixture.empty(1, 2, df=6).insert(0, jnp.mean(z, 0), factor, 0.0), 0.2)

    @jax.jit
    def move(target, z):
        chains = evaluate(target, z)[0]
        return independence_block(fast_key(KEY), target, proposal, chains, 8, 8)[0].position

    moved = np.asarray(move(target, z))
    assert np.mean(np.any(moved != z, axis=1)) > 0.8
    assert (skewed.p_value(WARP.forward(moved)[0]) > skewed.LEVEL) == has_jacobian


def test_the_gradient_is_that_of_the_warped_density(target):
    z, step = WARP.inverse(skewed.exact_draws(16))[0], 1e-6 * np.eye(2)[:, None]
    differentiate = jax.jit(lambda z: target.differentiate(z, 1.0)[:2])
    slopes = [(differentiate(z + h)[0] - differentiate(z - h)[0]) / 2e-6 for h in step]
    np.testing.assert_allclose(differentiate(z)[1], np.transpose(slopes), rtol=1e-4, atol=1e-6)
