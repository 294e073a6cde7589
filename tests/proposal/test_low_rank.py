import jax
import numpy as np
import pytest

from aimm_jax._proposal.low_rank import low_rank_fit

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
