import jax
import jax.numpy as jnp
import numpy as np

from aimm_jax._default.grow import NEW_WEIGHT, increment
from aimm_jax._proposal.mixture import Mixture
from aimm_jax._proposal.refit import Cloud, refit
from tests.checks import ERRORS, KEY

SIZE = 20_000
FACTOR = jnp.array([[1.0, 0.0], [0.8, 0.3]])


def mixture_of(*components):
    mixture = Mixture.empty(4, 2, df=10)
    for slot, (mean, factor, weight) in enumerate(components):
        mixture = mixture.insert(slot, jnp.array(mean), factor, np.log(weight))
    return mixture


TRUTH = mixture_of(([-5.0, 0.0], FACTOR, 0.7), ([6.0, 3.0], FACTOR / 2, 0.3))
CLOUD = Cloud(TRUTH.sample(KEY, SIZE), jnp.full(SIZE, 1 / SIZE), jnp.ones(SIZE, bool))


@jax.jit
def step(mixture):
    return refit(mixture, CLOUD, mixture.log_prob(CLOUD.position), jnp.ones(()))


def test_repeated_refits_recover_the_mixture():
    mixture = mixture_of(([-1.0, 0.0], jnp.eye(2), 0.5), ([1.0, 0.0], jnp.eye(2), 0.5))
    for _ in range(30):
        mixture = step(mixture)
    for field in ("means", "cholesky_factors", "weights"):
        np.testing.assert_allclose(
            getattr(mixture, field), getattr(TRUTH, field), atol=ERRORS / np.sqrt(0.7 * SIZE)
        )


def test_a_refit_in_many_dimensions_keeps_correlations_that_fit_and_mends_those_that_do_not():
    d, n = 40, 2000
    truth = Mixture.empty(1, d, df=44).insert(0, jnp.zeros(d), jnp.eye(d), 0.0)
    cloud = Cloud(truth.sample(KEY, n), jnp.full(n, 1 / n), jnp.ones(n, bool))

    @jax.jit
    def refitted(factor):
        mixture = truth.insert(0, jnp.zeros(d), factor, 0.0)
        fitted = refit(mixture, cloud, mixture.log_prob(cloud.position), jnp.ones(()))
        return fitted.cholesky_factors[0]

    def error(factor):
        return jnp.sum(jnp.tril(factor, -1) ** 2)

    noise = d * (d - 1) / 2 / n
    assert error(refitted(jnp.eye(d))) < noise / 10
    assert error(refitted(refitted(jnp.eye(d) + jnp.eye(d, k=-1) / 2))) < 2 * noise


def test_an_increment_for_a_lone_point_shrinks_to_reach_its_density():
    grow, point = jax.jit(increment), jnp.array([0.0, 9.0])
    wide, narrow = grow(TRUTH, CLOUD, point, -np.inf), grow(TRUTH, CLOUD, point, 5.0)
    assert wide.num_active == narrow.num_active == 3
    assert wide.log_peaks()[2] < 0
    np.testing.assert_allclose(narrow.log_peaks()[2], 5 - np.log1p(NEW_WEIGHT))


def test_an_increment_that_shrinks_drops_the_shape_of_a_distant_row_of_points():
    round_one = mixture_of(([0.0, 0.0], jnp.eye(2), 1.0))
    row = Cloud(CLOUD.position.at[:, 1].set(0), CLOUD.weights, CLOUD.fresh)
    grow, point = jax.jit(increment), jnp.array([30.0, 0.0])
    wide, narrow = grow(round_one, row, point, -np.inf), grow(round_one, row, point, 5.0)
    assert np.linalg.cond(wide.cholesky_factors[1]) > 10
    assert np.linalg.cond(narrow.cholesky_factors[1]) < 1.01
