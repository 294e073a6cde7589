"""Q0's draws must follow its density, or every independence step is biased."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._base.staging import replace
from aimm_jax._default.draw import make_offer
from aimm_jax._moves.independence import Points, Proposal, evaluate
from aimm_jax._proposal.mixture import Mixture
from aimm_jax._target.defensive import read_space, read_start
from tests.checks import ERRORS, KEY, assert_mean, target_of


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


class Mislabelled:
    """It draws from N(3, 0.1²), and claims N(-3, 0.1²)."""

    def sample(self, key):
        return 3 + 0.1 * jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, -3, 0.1)


def test_the_defaults_weights_are_unbiased_whatever_density_a_start_claims():
    target = target_of(lambda x: jax.scipy.stats.norm.logpdf(x, 3, 0.3), Mislabelled())
    mixture = Mixture.empty(1, 1, 12).insert(0, jnp.full(1, 3.0), jnp.eye(1), 0.0)
    chains, wanted = Points.blank((1, 1), 1), np.ones(200_000, bool)
    offer = make_offer(fast_key(KEY), target, mixture, chains, wanted, np.zeros(1))[1]
    assert_mean(np.exp(offer.log_weights(chains)[1]).reshape(4, -1), 1)
    trusting = Proposal(mixture, 0.02)
    points = evaluate(target, trusting.sample(fast_key(KEY), target.start, 200_000))[0]
    biased = np.exp(trusting.log_weights(points))
    assert biased.mean() > 1 + ERRORS * biased.std() / 200_000**0.5


@pytest.mark.parametrize("bounds", [(0, 2e-10), (1e-12, 1e-9)])
def test_a_mixture_is_refused_under_bounds_that_differ_however_little(bounds):
    space = read_space(5e-10, (0, 1e-9), None)
    mixture = replace(Mixture.empty(1, 1).insert(0, jnp.zeros(1), jnp.eye(1), 0.0), space=space)
    assert read_space(mixture, (0, 1e-9), None).box.high == 1e-9
    with pytest.raises(ValueError, match="must be those of the run"):
        read_space(mixture, bounds, None)
    assert jax.jit(lambda b: read_space(mixture, b, None).box.high)(bounds) == bounds[1]
