import jax
import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from tests.checks import KEY
from tests.skewed import LEVEL


@pytest.mark.parametrize(
    ("start", "reference"),
    [
        (aimm.Normal(1, 3), stats.norm(1, 3)),
        (aimm.StudentT(2.5, 1, 3), stats.t(2.5, 1, 3)),
        (aimm.Uniform(-1, 3), stats.uniform(-1, 4)),
    ],
)
def test_draws_and_density_match_scipy(start, reference):
    draws = np.asarray(jax.jit(jax.vmap(start.sample))(jax.random.split(KEY, 20_000)))
    assert stats.kstest(draws, reference.cdf).pvalue > LEVEL
    assert stats.kstest(1.1 * draws, reference.cdf).pvalue < LEVEL
    np.testing.assert_allclose(jax.vmap(start.log_prob)(draws[:9]), reference.logpdf(draws[:9]))


def test_parameters_broadcast_in_structure_and_shape():
    loc, scale = aimm.Normal({"a": [0, 1], "b": 2}, {"a": 3, "b": np.ones((2, 2))}).parameters()
    np.testing.assert_array_equal(loc["b"], np.full((2, 2), 2.0))
    np.testing.assert_array_equal(scale["a"], [3.0, 3.0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: aimm.Normal(0, [1, 0]), "`scale` must be positive and finite; got 0"),
        (lambda: aimm.Normal(np.nan, 1), "`loc` must be finite"),
        (lambda: aimm.Normal([0, 0], [1, 1, 1]), "must broadcast together"),
        (lambda: aimm.Normal({"a": 0}, {"b": 1}), "must broadcast together"),
        (lambda: aimm.Normal(0, 1j), "`scale` must hold real numbers"),
        (lambda: aimm.StudentT(0, 0, 1), "`df` must be positive"),
        (lambda: aimm.Uniform(1, 1), "`high` - `low` must be positive"),
        (lambda: aimm.Uniform(0, np.inf), "finite"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
