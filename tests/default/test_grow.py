import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._default.grow import next_rise
from tests.checks import KEY, assert_evidence, assert_moments


@pytest.mark.parametrize("scale", [10.0, 1e10, 1e30])
def test_a_rise_keeps_its_share_of_the_walkers(scale):
    energy = -scale * np.random.default_rng(0).exponential(size=500)
    weights = np.exp(
        float(next_rise(jnp.asarray(energy), jnp.array(1.0))) * (energy - energy.max())
    )
    assert weights.sum() ** 2 / np.sum(weights**2) == pytest.approx(0.6 * 500, rel=0.01)


def test_the_last_rise_is_exactly_the_room_left():
    assert next_rise(jnp.zeros(8), jnp.array(0.3)) == 0.3


def test_walkers_without_a_gradient_or_scouts_are_tempered_to_a_narrow_target():
    box = aimm.black_box(lambda x: -np.sum((x - 3) ** 2, axis=1) / 2e-4, vectorized=True)
    method = aimm.PopulationAIMM(search_effort=0)
    result = aimm.sample(box, aimm.Normal(np.zeros(2), 1), key=KEY, method=method)
    assert np.sum(result.warmup.temperature < 1) > 3
    assert_evidence(result, np.log(2e-4 * np.pi))
    assert_moments(result.draws, 3, 0.01)
