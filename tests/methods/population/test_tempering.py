import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._methods.population.tempering import KEPT_ESS, next_step, resample


@pytest.mark.parametrize("scale", [10.0, 1e10, 1e30])
def test_a_step_keeps_its_share_of_the_living_walkers(scale):
    living = -scale * np.random.default_rng(0).exponential(size=500)
    energy = jnp.asarray(np.append(living - living.max(), np.full(500, -np.inf)))
    weights = np.exp(next_step(energy, jnp.array(1.0)) * energy)
    assert weights.sum() ** 2 / np.sum(weights**2) == pytest.approx(KEPT_ESS * 500, rel=0.01)


def test_the_last_step_is_exactly_the_room_left():
    assert next_step(jnp.zeros(8), jnp.array(0.3)) == 0.3


@pytest.mark.parametrize("uniform", [0.0, 0.5, 0.999])
def test_resampling_is_systematic_and_skips_the_dead(uniform):
    weights = jnp.array([0.0, 1.3, 0.0, 4.2, 0.5, 0.0])
    counts = np.bincount(resample(weights, jnp.array(uniform)), minlength=6)
    assert np.all(np.abs(counts - np.asarray(weights)) < 1)
