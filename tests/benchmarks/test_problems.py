import math

import jax
import numpy as np
import pytest
from scipy import special, stats

from benchmarks import problems


def evaluate(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem.logdensity))(points))


def grid(low, high, size):
    nodes, weights = special.roots_legendre(size)
    axis, cells = low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), np.log(
        np.outer(cells, cells).ravel()
    )


@pytest.mark.parametrize("name", [n for n in problems.SELF_CONTAINED if n not in problems.FAMILIES])
def test_names_and_dtypes(name):
    problem = problems.get(name)
    assert problem.name == name and problem is problems.get(name)
    x = np.ones(problem.dimension, np.float32)
    assert jax.eval_shape(problem.logdensity, x).dtype == np.float32


@pytest.mark.parametrize(("name", "low", "high"), [("eggbox", 0, 10 * math.pi), ("shells2", -6, 6)])
def test_planar_problems_by_quadrature(name, low, high):
    problem = problems.get(name)
    points, log_cell = grid(low, high, 500)
    log_mass = evaluate(problem, points) + log_cell
    found = problems.errors(problem, points, special.logsumexp(log_mass), special.softmax(log_mass))
    assert max(found.mean, found.sd, found.mode_share, abs(found.log_evidence)) < 1e-5
    assert found.modes_missed == 0
    assert problem.logdensity(np.array([low - 0.1, 1.0])) == -np.inf


def test_published_values():
    assert problems.eggbox().log_evidence == pytest.approx(235.85594, abs=1e-5)
    for dimension, value in {2: -1.7456, 5: -5.6736, 10: -14.5905, 20: -36.0865}.items():
        assert problems.shells(dimension).log_evidence == pytest.approx(value, abs=1e-4)
    assert problems.rosenbrock10().log_evidence == pytest.approx(-21.40209, abs=1e-5)


def test_rosenbrock_by_quadrature_on_one_pair():
    problem = problems.rosenbrock10()
    pairs, log_cell = grid(-5, 15, 400)
    log_mass = evaluate(problem, np.tile(pairs, 5)) / 5 + log_cell
    found = problems.errors(
        problem, np.tile(pairs, 5), 5 * special.logsumexp(log_mass), special.softmax(log_mass)
    )
    assert max(found.mean, found.sd, abs(found.log_evidence)) < 1e-5


def test_exact_funnel_draws_pass_and_draws_without_the_neck_fail():
    problem, size = problems.funnel10(), 20_000
    z = np.random.default_rng(0).normal(size=(size, 10))
    scales = np.column_stack([np.full(size, 3), *[np.exp(1.5 * z[:, 0])] * 9])
    x = scales * z
    np.testing.assert_allclose(evaluate(problem, x), stats.norm.logpdf(x, 0, scales).sum(axis=1))
    found = problems.errors(problem, x[None])
    assert max(found.mean, found.sd) < 4 / math.sqrt(size)
    assert problems.errors(problem, x[None, x[:, 0] > -4]).sd > 4 / math.sqrt(size)


def test_gaussian_has_its_stated_scales():
    problem = problems.gaussian(50)
    covariance = np.linalg.inv(-jax.jit(jax.hessian(problem.logdensity))(problem.mean))
    np.testing.assert_allclose(np.sqrt(np.linalg.eigvalsh(covariance)), np.geomspace(0.1, 10, 50))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), problem.sd)
    x = np.random.default_rng(0).normal(size=(3, 50))
    expected = stats.multivariate_normal(problem.mean, covariance).logpdf(x)
    np.testing.assert_allclose(evaluate(problem, x), expected)


def test_errors_of_wrong_answers():
    problem = problems.get("trimodal")
    found = problems.errors(problem, np.array([[[9.0], [11.0]]]), log_evidence=-1.5)
    assert found.mean == pytest.approx(10 / problem.sd[0])
    assert found.sd == pytest.approx(1 - 1 / problem.sd[0])
    assert (found.mode_share, found.modes_missed, found.log_evidence) == (0.75, 2, -1.5)
    assert problems.errors(problem, np.full((1, 2, 1), np.nan)).mean == math.inf
    unknown = problems.errors(problems.get("galaxies2"), np.ones((1, 2, 4)))
    assert np.isnan([unknown.mean, unknown.sd, unknown.log_evidence]).all()


def test_bad_input(tmp_path):
    with pytest.raises(ValueError, match="Choose from trimodal"):
        problems.get("banana")
    with pytest.raises(ValueError, match="`posteriordb`"):
        problems.get("kidscore")
    with pytest.raises(FileNotFoundError, match="kidiq-kidscore_momiq"):
        problems.get("kidscore", tmp_path)
    with pytest.raises(ValueError, match="axis of 2"):
        problems.errors(problems.eggbox(), np.zeros((1, 4, 3)))
