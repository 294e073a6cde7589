"""The fit, on exact draws. Its loss is the Kullback–Leibler divergence on fresh draws."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from aimm_jax._base.staging import replace
from aimm_jax._mixture.warp import Coupling
from aimm_jax._mixture.warp_fit import spread
from aimm_jax._mixture.warp_margins import fit_margins
from aimm_jax._mixture.warp_residuals import Design, Residuals, Sample
from aimm_jax._mixture.warp_roots import fit_coupling, refine

DIMENSION, SIZE = 30, 512
# Fitting a mean and a covariance to the positions alone loses about this much.
NOISE = DIMENSION * (DIMENSION + 3) / (4 * SIZE)


def draws(bend, growth, seed):
    """x3 is standard, and sets the others' mean and scale. Also the scores and log density."""
    z = np.random.default_rng(seed).normal(size=(SIZE, DIMENSION))
    root, others = z[:, 3:4], np.arange(DIMENSION) != 3
    scale = np.exp(growth * root * others)
    x, scores = bend * root**2 * others + scale * z, -z / scale
    pull = z * (2 * bend * root / scale + growth * z) - growth
    scores[:, 3] += pull[:, others].sum(axis=1)
    return 5 + 2 * x, scores / 2, (stats.norm.logpdf(z) - np.log(2 * scale)).sum(axis=1)


def fit(bend, growth, has_scores=True):
    x, scores, _ = draws(bend, growth, 0)
    sample = Sample(x, scores * has_scores, *np.full((2, SIZE), 1 / SIZE))
    with np.errstate(all="ignore"):
        coupling = fit_coupling(sample, np.zeros(DIMENSION))
        factor = spread(coupling, sample)
    x, _, log_target = draws(bend, growth, 1)
    u, log_jacobian = coupling.inverse(x)
    log_fitted = stats.multivariate_normal(cov=factor @ factor.T).logpdf(u) - log_jacobian
    return coupling.roots[coupling.roots >= 0].tolist(), np.median(log_target - log_fitted)


@pytest.mark.parametrize(("bend", "growth"), [(1, 0), (0, 1)])
def test_scores_straighten_a_banana_and_a_funnel_better_than_positions_can(bend, growth):
    roots, loss = fit(bend, growth)
    assert roots == [3] and loss < NOISE / 2 < fit(bend, growth, has_scores=False)[1]


def pooled(log_scales, seed):
    """x0 is a log scale, x1 a mean that falls with it, and the rest effects with a datum each."""
    rng, data = np.random.default_rng(seed), np.linspace(-2, 2, DIMENSION - 2)
    own, z = rng.normal(size=(len(log_scales), 1)), rng.normal(size=(len(log_scales), len(data)))
    shrink = special.expit(2 * log_scales)[:, None]
    mean, sd = shrink + own / 2, np.sqrt(shrink)
    effects = mean + shrink * (data - mean) + sd * z
    mean_score = -2 * own + ((1 - shrink) * z / sd).sum(axis=1, keepdims=True)
    x = np.column_stack([log_scales, mean, effects])
    # The first root's own score plays no part in a fit.
    scores = np.column_stack([np.ones(len(x)), mean_score, -z / sd])
    return Sample(x, scores, *np.full((2, len(x)), 1 / len(x))), own[:, 0]


@pytest.fixture(scope="module")
def pooled_fit():
    """A fit to the bulk, corrected by massless points ever deeper in the neck, like probes."""
    rng = np.random.default_rng(0)
    bulk = pooled(rng.normal(-0.5, 0.7, SIZE), 1)[0]
    plain = Coupling.standardising(bulk.position.mean(axis=0), bulk.position.std(axis=0))
    coupling = replace(plain, roots=np.append([0, 1], plain.roots[2:]).astype(np.int32))
    with np.errstate(all="ignore"):
        coupling = refine(refine(coupling, bulk, scales_first=False), bulk)
        for depth in (3, 4, 5):
            deep = replace(pooled(rng.uniform(-depth, 0, SIZE), depth)[0], masses=np.zeros(SIZE))
            both = jax.tree.map(lambda *x: np.concatenate(x), bulk, deep)
            coupling = refine(coupling, replace(both, shares=both.shares / 2))
    return coupling


def test_the_shrinkage_of_effects_is_followed_to_the_deepest_point(pooled_fit):
    u = pooled_fit.inverse(pooled(np.full(SIZE, -5.0), 2)[0].position)[0][:, 2:]
    assert np.abs(u.mean(axis=0)).max() < 0.5 and np.all(np.abs(np.log(u.std(axis=0))) < 0.4)


def test_a_later_roots_score_is_that_given_the_earlier_roots_alone(pooled_fit):
    sample, own = pooled(np.random.default_rng(3).normal(-0.5, 0.7, SIZE), 4)
    scores = Residuals.of(pooled_fit, Design.of(pooled_fit, sample)).scores[:, 1]
    assert (
        np.corrcoef(scores, own)[0, 1] < -0.95 < -0.5 < np.corrcoef(sample.scores[:, 1], own)[0, 1]
    )


@pytest.mark.parametrize("has_scores", [True, False])
def test_a_normal_gets_no_root(has_scores):
    assert fit(0, 0, has_scores)[0] == []


def test_a_skewed_margin_is_straightened_and_one_with_two_modes_is_left_alone():
    rng, size = np.random.default_rng(0), 8192
    modes = rng.choice([-1, 1], size) + rng.normal(0, 0.1, size)
    points = np.column_stack([np.log(rng.exponential(size=size)), modes])
    z = fit_margins(points, np.float64(size), np.zeros(2, bool)).inverse(points)[0]
    assert abs(stats.skew(z[:, 0])) < 4.5 * np.sqrt(6 / size) < abs(stats.skew(points[:, 0]))
    np.testing.assert_allclose(z[:, 1], modes, atol=1e-12)
