import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from aimm_jax._proposal.mixture import Mixture
from tests.checks import ERRORS, KEY
from tests.skewed import LEVEL

log_prob = jax.jit(Mixture.log_prob)


def random_mixture(seed, d, df, centre=0.0, scale=1.0):
    """Active and inactive slots in turn, in the working precision."""
    rng, dtype = np.random.default_rng(seed), jnp.zeros(()).dtype
    factors = scale * (0.3 * np.tril(rng.normal(size=(6, d, d)), -1) + np.eye(d))
    factors = factors.astype(dtype)
    means = (centre + 2 * scale * rng.normal(size=(6, d))).astype(dtype)
    inverses = np.linalg.inv(factors.astype(float)).astype(dtype)
    active = np.array([True, False, True, True, False, False])
    return Mixture(means, factors, rng.normal(size=6).astype(dtype), active, inverses, df)


def log_terms(mixture, points):
    terms = []
    for k in np.flatnonzero(mixture.active):
        mean, factor = mixture.means[k].astype(float), mixture.cholesky_factors[k].astype(float)
        if mixture.df is None:
            component = stats.multivariate_normal(mean, factor @ factor.T)
        else:
            component = stats.multivariate_t(mean, factor @ factor.T, mixture.df)
        terms.append(component.logpdf(points.astype(float)) + np.log(mixture.weights[k]))
    return np.array(terms)


@pytest.mark.parametrize("df", [None, 11])
@pytest.mark.parametrize("batch", [5, 6000])
def test_the_density_matches_scipy(df, batch):
    mixture, points = random_mixture(0, 3, df), 5 * np.random.default_rng(1).normal(size=(batch, 3))
    expected = special.logsumexp(log_terms(mixture, points), axis=0)
    np.testing.assert_allclose(log_prob(mixture, points), expected, rtol=1e-10)


@pytest.mark.parametrize("df", [None, 18])
def test_narrow_distant_components_are_accurate_in_float32(float32, df):
    mixture = random_mixture(0, 10, df, centre=1000.0, scale=0.01)
    points = np.asarray(mixture.sample(KEY, 100))
    expected = special.logsumexp(log_terms(mixture, points), axis=0)
    np.testing.assert_allclose(log_prob(mixture, points), expected, atol=1e-4)


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.floats(-1e3, 1e3), st.floats(-10, 10))
def test_an_affine_map_moves_the_density_by_its_log_determinant(seed, shift, log_scale):
    points, scale = np.random.default_rng(seed).normal(size=(5, 3)), np.exp(log_scale)
    moved = log_prob(random_mixture(seed, 3, 11, shift, scale), shift + scale * points)
    expected = log_prob(random_mixture(seed, 3, 11), points) - 3 * log_scale
    np.testing.assert_allclose(moved, expected, atol=1e-6)


@pytest.mark.parametrize(("d", "df"), [(2, None), (2, 10), (9, 17)])
def test_draws_follow_the_density(d, df):
    mixture = random_mixture(2, d, df)
    draws = np.asarray(jax.jit(lambda m: m.sample(KEY, 50_000))(mixture))
    unit = stats.norm if df is None else stats.t(df)
    sds = np.linalg.norm(mixture.cholesky_factors[:, -1], axis=1)

    def cdf(x):
        return unit.cdf((x[:, None] - mixture.means[:, -1]) / sds) @ mixture.weights

    assert stats.kstest(draws[:, -1], cdf).pvalue > LEVEL
    assert stats.kstest(1.1 * draws[:, -1], cdf).pvalue < LEVEL


@pytest.mark.parametrize("batch", [500, 8000])
def test_slots_are_drawn_by_responsibility(batch):
    mixture, point = random_mixture(3, 2, 10), np.array([0.3, -0.2])
    slots = jax.jit(Mixture.explain)(mixture, np.tile(point, (batch, 1)), np.arange(batch) / batch)[
        1
    ]
    expected = np.zeros(6)
    expected[mixture.active] = special.softmax(log_terms(mixture, point))
    np.testing.assert_allclose(
        np.bincount(slots, minlength=6) / batch, expected, atol=ERRORS / batch
    )


@pytest.mark.parametrize("factor", [np.full((2, 2), np.nan), np.zeros((2, 2)), -np.eye(2)])
def test_an_unsound_component_is_not_inserted(factor):
    mixture = Mixture.empty(2, 2).insert(0, jnp.zeros(2), jnp.asarray(factor), 0.0)
    assert mixture.num_active == 0
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(mixture))
    assert log_prob(mixture, np.zeros(2)) == -np.inf


def test_a_needle_has_the_density_of_its_own_draws():
    """Effects deep in a neck: two groups, each with a wide mean, and all else at 1e-10."""
    rng, d = np.random.default_rng(0), 30
    axes = 1e-10 * rng.normal(size=(d, d)) + np.repeat(rng.normal(0, 5, (2, d)), d // 2, axis=0)
    upper = np.linalg.qr(axes.T, mode="r")
    factor = upper.T * np.sign(np.diag(upper))
    mixture = Mixture.empty(1, d).insert(0, jnp.zeros(d), jnp.asarray(factor), 0.0)
    z = rng.normal(size=(100, d))
    depths = np.asarray(mixture.log_summits() - mixture.log_prob(z @ factor.T))
    np.testing.assert_allclose(depths, np.sum(z**2, axis=1) / 2, rtol=0.01, atol=0.1)
