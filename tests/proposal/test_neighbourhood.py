import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._proposal.neighbourhood import History, local_factor

SIZE = 64
METRIC = np.array([[3.0, 0.0], [1.0, 0.5]])
CENTRE = np.array([5.0, -2.0])
STATES = CENTRE + np.random.default_rng(0).gamma(2, size=(SIZE, 2)) * [1, 0.2]
REPEATS = np.random.default_rng(1).integers(1, 9, SIZE).astype(np.int32)


@jax.jit
def covariance(states, wanted, number, log_floor):
    history = History.empty(SIZE, 2).add(states, REPEATS, wanted)
    distances = history.distances(CENTRE, METRIC)
    factor = local_factor(history, CENTRE, distances, number, METRIC, log_floor)
    return factor @ factor.T


def of(number, held=SIZE, log_floor=-np.inf, states=STATES):
    return covariance(states, np.arange(SIZE) < held, np.int32(number), np.float64(log_floor))


def expected(number, held=SIZE):
    whitened = np.linalg.solve(METRIC, (STATES[:held] - CENTRE).T)
    near = np.argsort(np.linalg.norm(whitened, axis=0))[:number]
    return np.cov(STATES[near].T, fweights=REPEATS[near], ddof=0)


@pytest.mark.parametrize(("number", "held"), [(10, SIZE), (33, SIZE), (10, 20), (50, 20)])
def test_the_covariance_is_that_of_the_nearest_states_with_their_repeats(number, held):
    np.testing.assert_allclose(of(number, held), expected(number, held), rtol=1e-10)


def test_the_neighbourhood_grows_to_meet_the_determinant_floor():
    small, large = (np.linalg.slogdet(expected(number))[1] for number in (10, 20))
    assert small < large
    np.testing.assert_allclose(of(10, log_floor=(small + large) / 2), expected(20), rtol=1e-10)


def test_a_history_under_the_floor_is_scaled_up_to_it():
    assert np.linalg.slogdet(of(10, log_floor=9.0))[1] == pytest.approx(9.0)


@pytest.mark.parametrize(
    "case", [{"held": 0}, {"held": 2}, {"states": STATES[:, :1] * [1, 3]}, {"states": 0 * STATES}]
)
def test_a_history_without_full_rank_falls_back_on_a_shrunken_metric(case):
    np.testing.assert_allclose(of(10, **case), 0.1 * METRIC @ METRIC.T)


def test_the_ring_keeps_the_latest_states():
    add = jax.jit(History.add)
    states, repeats = jnp.arange(10.0)[:, None], jnp.arange(1, 11, dtype=jnp.int32)
    history = add(History.empty(4, 1), states, repeats, np.arange(10) != 8)
    assert sorted(history.columns[0].tolist()) == [5, 6, 7, 9]
    history = add(history, states, repeats, np.arange(10) == 0)
    assert sorted(history.columns[0].tolist()) == [0, 6, 7, 9]
    np.testing.assert_array_equal(history.repeats, history.columns[0] + 1)
