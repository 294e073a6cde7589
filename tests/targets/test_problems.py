import math

import jax
import numpy as np
import pytest
from scipy import special, stats

from aimm_jax import targets
from aimm_jax.targets._velocities import VELOCITIES

PROBLEMS = [
    targets.trimodal(),
    targets.banana(2),
    targets.banana(10),
    targets.ridge(),
    targets.bimodal(4),
    targets.galaxies(2, equal_variances=True),
    targets.galaxies(),
]


def evaluate(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem.logdensity))(points))


def importance_sample(problem, centre, covariance, size=100_000):
    """Weighted draws from one mode, by a Student t that is refitted to them."""
    rng = np.random.default_rng(0)
    logdensity = jax.jit(jax.vmap(problem.logdensity))
    for _ in range(5):
        proposal = stats.multivariate_t(centre, covariance, df=4)
        points = proposal.rvs(size, rng)
        log_weights = np.asarray(logdensity(points)) - proposal.logpdf(points)
        if problem.mode_of is not None:
            log_weights[problem.mode_of(points) != problem.mode_of(centre)] = -np.inf
        weights = special.softmax(log_weights)
        centre, covariance = weights @ points, np.cov(points.T, aweights=weights)
    return points, weights, special.logsumexp(log_weights) - math.log(size)


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_shapes_and_dtypes(problem):
    assert jax.eval_shape(problem.start.sample, jax.random.key(0)).shape == (problem.dimension,)
    assert problem.mean.shape == problem.sd.shape == (problem.dimension,)
    for dtype in (np.float32, np.float64):
        x = np.ones(problem.dimension, dtype)
        value, gradient = jax.eval_shape(jax.value_and_grad(problem.logdensity), x)
        assert (value.shape, value.dtype, gradient.dtype) == ((), dtype, dtype)


def test_trimodal_by_quadrature():
    problem = targets.trimodal()
    x, spacing = np.linspace(-20, 20, 4001, retstep=True)
    mass = np.exp(evaluate(problem, x[:, None])) * spacing
    shares = np.bincount(problem.mode_of(x[:, None]), mass)
    np.testing.assert_allclose(shares, [0.25, 0.5, 0.25], rtol=1e-5)
    np.testing.assert_allclose(shares, problem.mode_shares, rtol=1e-5)
    np.testing.assert_allclose(np.sqrt(mass @ x**2), problem.sd)


def test_banana_is_a_twisted_normal():
    problem = targets.banana(5)
    scales = np.array([10, 1, 1, 1, 1])
    z = scales * np.random.default_rng(0).normal(size=(100_000, 5))
    x = z.copy()
    x[:, 1] += 10 - 0.1 * z[:, 0] ** 2
    np.testing.assert_allclose(evaluate(problem, x), stats.norm.logpdf(z, 0, scales).sum(axis=1))
    squares = (x - problem.mean) ** 2
    assert np.all(np.abs(squares.mean(0) - problem.sd**2) < 4 * stats.sem(squares))


def test_ridge_has_its_stated_evidence_and_moments():
    problem = targets.ridge()
    points, weights, log_evidence = importance_sample(problem, problem.mean, np.diag(problem.sd**2))
    error = np.linalg.norm(weights)
    assert error < 0.03
    assert abs(log_evidence - problem.log_evidence) < 4 * error
    standard = (points - problem.mean) / problem.sd
    assert np.abs(weights @ standard).max() < 4 * error
    assert np.abs(weights @ standard**2 - 1).max() < 4 * math.sqrt(2) * error


@pytest.mark.parametrize(("dimension", "lost"), [(4, 0.0035), (10, 0.0066)])
def test_bimodal(dimension, lost):
    problem, rng = targets.bimodal(dimension), np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    modes = [
        stats.multivariate_normal(np.full(dimension, centre), rho**lags)
        for centre, rho in ((0, -0.95), (9, 0.95))
    ]
    x = np.concatenate([mode.rvs(20_000, rng) for mode in modes])
    inside = np.all((x >= -3) & (x <= 12), axis=1)
    log_prior = -dimension * math.log(15)
    expected = np.logaddexp(*(mode.logpdf(x) for mode in modes)) - math.log(2) + log_prior
    np.testing.assert_allclose(evaluate(problem, x), np.where(inside, expected, -np.inf))
    np.testing.assert_array_equal(problem.mode_of(x), np.repeat([0, 1], 20_000))
    assert problem.log_evidence == pytest.approx(log_prior - lost, abs=1e-4)
    np.testing.assert_allclose(problem.mode_shares, 0.5, atol=1e-3)
    for values, truth in ((x, problem.mean), ((x - problem.mean) ** 2, problem.sd**2)):
        assert np.all(np.abs(values[inside].mean(0) - truth) < 4 * stats.sem(values[inside]))


@pytest.mark.parametrize(("k", "equal"), [(1, False), (3, True), (3, False)])
def test_galaxy_density_matches_scipy(k, equal):
    problem = targets.galaxies(k, equal)
    x = np.random.default_rng(0).normal(
        problem.start.loc, problem.start.scale, (5, problem.dimension)
    )

    def expected(x):
        means, log_variances, logits = np.split(x, [k, k + (1 if equal else k)])
        weights, variances = special.softmax(np.r_[logits, 0]), np.exp(log_variances)
        terms = stats.norm.logpdf(np.array(VELOCITIES)[:, None] / 1000, means, np.sqrt(variances))
        return (
            special.logsumexp(terms + np.log(weights), axis=1).sum()
            + stats.norm.logpdf(means, 20, 10).sum()
            + (stats.invgamma.logpdf(variances, 3, scale=20) + log_variances).sum()
            + math.lgamma(k)
            + np.log(weights).sum()
        )

    np.testing.assert_allclose(evaluate(problem, x), [expected(point) for point in x])


def test_galaxy_evidence_is_the_published_one_only_with_both_labellings():
    problem = targets.galaxies(2, equal_variances=True)
    _, weights, one_mode = importance_sample(problem, np.array([10, 22, 2, -2]), np.eye(4), 50_000)
    error = math.hypot(np.linalg.norm(weights), problem.log_evidence_error)
    assert abs(one_mode + math.log(2) - problem.log_evidence) < 4 * error < math.log(2) / 4


def test_each_order_of_the_galaxy_means_is_one_mode():
    orders = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
    draws = np.pad(orders, ((0, 0), (0, 5))).reshape(2, 3, 8)
    np.testing.assert_array_equal(targets.galaxies().mode_of(draws), [[0, 1, 2], [3, 4, 5]])


def test_problems_are_shared_and_read_only():
    assert targets.galaxies() is targets.galaxies(num_components=3, equal_variances=False)
    assert targets.banana(2) is targets.banana(dimension=np.int64(2))
    with pytest.raises(ValueError, match="read-only"):
        targets.ridge().mean[0] = 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: targets.banana(1), "`dimension`.*at least 2"),
        (lambda: targets.bimodal(2.5), "`dimension`.*integer"),
        (lambda: targets.galaxies(0), "`num_components`"),
        (lambda: targets.banana(2).logdensity(np.zeros(3)), r"shape \(2,\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
