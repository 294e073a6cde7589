import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from aimm_jax._base.arrays import bisect, count_below, log_chi_square, resample, sort


@pytest.mark.parametrize("df", [5, 18, 208])
def test_the_chi_square_quantile_matches_scipy(df):
    z = np.linspace(-6, 6, 101)
    exact = np.log(stats.chi2.isf(stats.norm.sf(z), df) / df)
    np.testing.assert_allclose(log_chi_square(jnp.asarray(z), df), exact, atol=1e-7)


def test_bisection_ends_on_the_side_that_holds():
    root = bisect(lambda x: x * x < 2, jnp.array(0.0), jnp.array(2.0), 20)
    assert 0 < np.sqrt(2) - root < 2**-19


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorting_by_bits_gives_the_floats_order(dtype):
    values = np.r_[np.random.default_rng(0).normal(size=99) ** 9, -np.inf, np.inf, 0, 0].astype(
        dtype
    )
    np.testing.assert_array_equal(jax.jit(sort)(values), np.sort(values), strict=True)


@pytest.mark.parametrize("size", [1, 2, 64, 65])
def test_counting_by_digits_is_searchsorted(size):
    values = np.random.default_rng(0).integers(20, size=size).astype(float)
    ordered = np.sort(values)
    np.testing.assert_array_equal(count_below(ordered, values), np.searchsorted(ordered, values))


@pytest.mark.parametrize("number", [6, 60])
def test_resampling_is_systematic_and_skips_the_dead(number):
    weights = np.array([0.0, 1.3, 0.0, 4.2, 0.5, 0.0])
    counts = np.bincount(resample(jnp.log(weights) - 1e4, number), minlength=6)
    assert np.all(np.abs(counts - weights * number / 6) < 1)
