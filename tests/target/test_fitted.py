import jax
import numpy as np
import pytest
from scipy import stats

from aimm_jax._diagnostics.agreement import check_start
from aimm_jax._target.defensive import Foreign
from aimm_jax._target.fitted import Correlated, Fit, Marginals, fit_start

N = 4096


def test_a_fit_reaches_a_rare_far_mode_and_follows_skew_and_heavy_tails():
    rng = np.random.default_rng(0)
    rare = rng.normal(np.where(rng.random(N) < 0.01, 5000, -50), 1)
    draws = np.c_[rare, np.log(rng.exponential(3, N)), rng.standard_cauchy(N)]
    found = Fit.of(draws).sample(rng, N)
    assert np.mean(np.abs(found[:, 0] - 5000) < 5) > 0.005
    for column in range(3):
        assert stats.ks_2samp(found[:, column], draws[:, column]).statistic < 0.1


@pytest.mark.parametrize("precision", ["lenient", "float32"])
@pytest.mark.parametrize("link, kind", [(0, Marginals), (3, Correlated)])
def test_a_fitted_start_has_the_density_of_its_draws(link, kind, precision, request):
    if precision == "float32":
        request.getfixturevalue(precision)
    rng = np.random.default_rng(1)
    a = rng.gamma(2, 10, N)
    draws = {"a": a, "b": link * a[:, None] + rng.normal([1e3, -4], [5, 0.1], (N, 2))}
    start = fit_start(draws)
    assert isinstance(start, kind)
    check_start(Foreign.of(start))
    rows = np.c_[a, draws["b"]]
    found = jax.jit(jax.vmap(start.log_prob))(jax.tree.map(lambda x: x[:9], draws))
    np.testing.assert_allclose(found, Fit.of(rows).log_terms(rows[:9]).sum(1), atol=1e-2)


def test_a_random_walk_is_fitted_about_as_well_as_its_steps():
    steps = np.random.default_rng(2).normal(size=(2 * N, 50))
    walks = np.cumsum(steps, axis=1)
    loss = stats.norm.logpdf(steps[N:]).sum(1) - Fit.of(walks[:N]).log_terms(walks[N:]).sum(1)
    # Independent coordinates would lose 74 nats.
    assert 0 < loss.mean() < 2
