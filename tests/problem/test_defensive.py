"""Q0's draws must follow its density, or every independence step is biased."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._problem.defensive import read_space, read_start
from tests.checks import ERRORS, KEY


class Exponentials:
    def sample(self, key):
        return jax.random.exponential(key, (2,))

    def log_prob(self, x):
        return jnp.where(x > 0, -x, -jnp.inf)


@pytest.mark.parametrize(
    ("build", "bounds"),
    [
        (lambda: aimm.Normal([1, -2], [0.5, 3]), None),
        (lambda: aimm.Uniform([0, 0], [1, 2]), None),
        (lambda: aimm.StudentT(3, [0, 0], 2), ([0, -1], [np.inf, 4])),
        (lambda: aimm.Normal([0, 0], 2), (1000, 1001)),
        (lambda: jnp.array([0, 1]), (-3, None)),
        (Exponentials, (None, 2)),
        (lambda: dist.Uniform(jnp.zeros(2), 2.0, validate_args=False), None),
    ],
)
def test_importance_weights_of_a_density_have_mean_one(build, bounds, lenient):
    start, key = build(), fast_key(KEY)
    defensive = read_start(start, read_space(start, bounds, None), key)

    @jax.jit
    def draw(defensive):
        points = defensive.sample(key, 400_000)
        return points, defensive.log_prob(points)

    points, log_density = map(np.asarray, draw(defensive))
    wide = stats.norm(np.asarray(defensive.centre), 1.5 * np.asarray(defensive.spread))
    weights = np.nan_to_num(np.exp(wide.logpdf(points).sum(axis=1) - log_density))
    error = weights.std() / np.sqrt(len(weights))
    assert abs(weights.mean() - 1) < ERRORS * error < 0.1


def test_a_discrete_start_is_refused(lenient):
    with pytest.raises(TypeError, match="continuous"):
        read_space(dist.Poisson(1.0), None, None)
