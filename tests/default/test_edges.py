"""The rays that close in on the highest peak."""

import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax import Status
from aimm_jax._default import edges
from aimm_jax._moves.independence import Points


def follow_rays(logdensity):
    """The status of rays from standard normal walkers, whose median is the peak."""
    position = np.random.default_rng(0).normal(size=(64, 1))
    position -= np.median(position)

    def points(x):
        values = jnp.nan_to_num(logdensity(x[:, 0]) - x[:, 0] ** 2 / 2, nan=-np.inf)
        return Points(x, values, jnp.zeros(len(x)))

    rays, rounds, has_ended, status = edges.lay(points(position), None), np.int32(0), False, 0
    while not has_ended:
        reached = points(edges.extend(rays, position, rounds))
        rays, has_ended, _, raised, _ = edges.assess(rays, reached, rounds)
        rounds, status = rounds + 1, status | int(raised)
    return status


@pytest.mark.parametrize("power", [1, 2])
def test_a_pole_is_improper(power):
    assert follow_rays(lambda x: -power * jnp.log(jnp.abs(x))) == Status.IMPROPER


@pytest.mark.parametrize("width", [0.2, 0.02])
@pytest.mark.parametrize("height", [20, 500])
def test_a_peak_far_above_the_walkers_is_no_pole(height, width):
    assert follow_rays(lambda x: height / (1 + (x / width) ** 2)) == 0
