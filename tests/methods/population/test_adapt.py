"""What keeps a small mode alive while the walkers heat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._base.staging import replace
from aimm_jax._methods.population import adapt
from aimm_jax._methods.population.settle import Cover
from aimm_jax._methods.population.state import Candidates, State
from aimm_jax._mixture.mixture import Mixture
from aimm_jax._mixture.refit import Cloud
from aimm_jax._moves.independence import Points
from tests.checks import KEY

N = 256
SPREAD = 5 * np.random.default_rng(0).normal(size=(N, 2))


def points(log_target):
    return Points(jnp.array(SPREAD), jnp.zeros(N) + log_target, jnp.zeros(N))


def candidates(log_target):
    return Candidates(points(log_target), jnp.zeros(N), jnp.zeros(N, jnp.int32))


def state_at(temperature, **fields):
    mixture = Mixture.empty(8, 2, 6).insert(0, jnp.zeros(2), 5 * jnp.eye(2), 0.0)
    state = jax.tree.map(jnp.asarray, State.initial(KEY, mixture, N, 8, (1, 1)))
    return replace(state, **fields).with_schedule(temperature=jnp.array(temperature))


@pytest.mark.parametrize(("log_proposal", "kept"), [(-5.0, -20.0), (-2.0, 0.0)])
def test_a_candidate_stays_while_it_is_heavy_at_the_present_temperature(log_proposal, kept):
    """At t = 1 the proposal is the heavier either way."""
    state = state_at(0.1, walkers=points(0.0), candidates=candidates(-20.0), latest=candidates(0.0))
    log_proposals = jnp.zeros((3, N)).at[1].set(log_proposal)
    state, _ = adapt._survey(state, log_proposals)
    np.testing.assert_array_equal(state.candidates.points.log_target, kept)


@pytest.mark.parametrize("call", [-np.inf, 3.0])
def test_a_new_component_covers_its_point_though_its_neighbours_are_far(call):
    state = state_at(1.0, walkers=points(-1.0), candidates=candidates(-1.0))
    cloud = Cloud(jnp.array(SPREAD), jnp.full(N, 1 / N), jnp.ones(N, bool))
    cover = Cover(jnp.zeros(N), jnp.zeros(()), jnp.zeros(N).at[7].set(4), jnp.full(N, call))
    state, rescued = adapt._grow(state, cloud, cover, jnp.full(2, 0.5))
    assert rescued == (call > 0)
    peaks = state.report.mixture.log_peaks()[1:3]
    # Each later component takes 3% of the weight from the earlier ones.
    np.testing.assert_allclose(peaks, [-1, -1], atol=0.07)
