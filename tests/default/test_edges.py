"""The rays that close in on the highest peak, and those that find a tail beyond the flow."""

import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax import Status
from aimm_jax._base.staging import replace
from aimm_jax._default import edges
from aimm_jax._moves.independence import Points
from aimm_jax._proposal.curved import Curved
from aimm_jax._proposal.mixture import Mixture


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


@pytest.mark.parametrize(
    ("knee", "num_parents", "expected"), [(1.5, 1, {0}), (np.inf, 1, set()), (1.5, 0, set())]
)
def test_only_a_parents_tail_beyond_the_flow_is_stretched(knee, num_parents, expected):
    """The flow is about a standard normal. So is the target, but exponential below the `knee`."""

    def points(x):
        beyond = np.maximum(-x[:, 0] - knee, 0)
        values = np.nan_to_num((beyond**2 - np.sum(x**2, axis=1)) / 2, nan=-np.inf)
        return Points(x, values, np.zeros(len(x)))

    position = np.random.default_rng(0).normal(size=(512, 2))
    ellipsoid = Mixture.empty(1, 2, 100).insert(0, np.zeros(2), np.eye(2), 0.0)
    mixture = replace(ellipsoid, curved=replace(Curved.blank(2).alone(), share=np.float64(0.9)))
    rays, first = edges.lay(points(position), None), np.int32(0)
    reached = points(edges.extend(rays, position, first))
    rays = edges.mark_missed(rays, reached, first, mixture, np.int32(num_parents))
    assert set(rays.ways.coordinate[rays.is_heavy]) == expected
    assert np.all(rays.anchor[rays.is_heavy, 0] < 0)
