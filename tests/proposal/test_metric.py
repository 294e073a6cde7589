import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._proposal.metric import fit_rows, low_rank_fit


def test_the_fit_is_exact_for_a_normal_from_few_points_that_lie_anywhere():
    rng = np.random.default_rng(0)
    factor = np.geomspace(1e-4, 1e4, 5)[:, None] * (
        np.eye(5) + np.tril(rng.normal(size=(5, 5)), -1)
    )
    z = rng.exponential(size=(12, 5))
    z = (z - z.mean(0)) / np.sqrt(len(z))
    fitted, widest = fit_rows(z @ factor.T, -z @ np.linalg.inv(factor))
    np.testing.assert_allclose(np.linalg.solve(factor, fitted), np.eye(5), atol=0.01)
    np.testing.assert_allclose(widest, np.linalg.norm(z, 2), rtol=0.01)


def test_a_coordinate_without_a_gradient_takes_its_own_spread():
    x = np.random.default_rng(0).normal(size=(4000, 2)) * [1, 7] / np.sqrt(4000)
    np.testing.assert_allclose(np.diag(fit_rows(x, -x * [1, 0])[0]), [1, 7], rtol=0.05)


def test_the_eigensolver_never_gets_a_matrix_that_is_not_finite(monkeypatch):
    def eigh(matrix, solve=jnp.linalg.eigh):
        assert np.isfinite(matrix).all()
        return solve(matrix)

    monkeypatch.setattr(jnp.linalg, "eigh", eigh)
    factor, widest = fit_rows(jnp.full((4, 2), jnp.nan), jnp.ones((4, 2)))
    assert np.isnan(factor[0, 0]) and np.isnan(widest)


DIMENSION = 300


@pytest.fixture(scope="module")
def fitted():
    """A normal with scales of 0.01 to 10, three wide directions and three narrow ones."""
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(DIMENSION, 6)))[0]
    stretch = directions * np.array([2, 2, 2, -0.8, -0.8, -0.8]) @ directions.T
    root = np.geomspace(0.01, 10, DIMENSION)[:, None] * (np.eye(DIMENSION) + stretch)
    z = rng.normal(size=(2000, DIMENSION)) / 2000**0.5
    return root, jax.jit(low_rank_fit)(z @ root.T, -z @ np.linalg.inv(root))[0]


def test_the_fit_whitens_what_a_diagonal_cannot(fitted):
    root, factor = fitted
    diagonal = np.linalg.cond(root / np.asarray(factor.scale)[:, None])
    assert diagonal > 10
    assert np.linalg.cond(np.linalg.solve(factor.cholesky(), root)) < 2


def test_its_products_its_variances_and_its_cholesky_factor_agree(fitted):
    rows, cholesky = np.asarray(fitted[1](np.eye(DIMENSION))), np.asarray(fitted[1].cholesky())
    np.testing.assert_allclose(cholesky @ cholesky.T, rows.T @ rows, atol=1e-9)
    np.testing.assert_allclose(fitted[1].variances(), np.sum(rows**2, axis=0))
