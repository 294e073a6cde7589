"""Beginning from an earlier fit, and pooling fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from tests.checks import KEY, assert_evidence, assert_mean

START, OTHER_KEY = aimm.Normal({"x": np.zeros(2)}, 6.0), jax.random.key(1)
NO_SEARCH = aimm.PopulationAIMM(search_effort=0)


def two_modes(position, share):
    """`share` of the mass lies in a narrow mode far from the other."""
    x = position["x"]
    near, far = jnp.sum(norm.logpdf(x, -4.0, 0.3)), jnp.sum(norm.logpdf(x, 5.0, 0.1))
    return jnp.logaddexp(jnp.log1p(-share) + near, jnp.log(share) + far)


def run(share, start=START, key=OTHER_KEY, **settings):
    return aimm.sample(two_modes, start, key=key, args=np.float64(share), **settings)


@pytest.fixture(scope="module")
def lone():
    return run(1e-300, key=KEY)


@pytest.mark.parametrize("way", ["warm_start", "start"])
def test_a_mode_that_the_earlier_fit_lacked_is_found(lone, way):
    result = run(0.3, warm_start=lone) if way == "warm_start" else run(0.3, lone.mixture)
    assert_evidence(result, 0)
    assert_mean(result.draws["x"][..., 0] > 0, 0.3)


def test_with_the_same_target_only_the_draws_are_paid_for(lone):
    result = run(1e-300, warm_start=lone, method=NO_SEARCH)
    assert_evidence(result, 0)
    assert int(result.num_evaluations) <= 1.3 * result.logdensity.size


def test_a_fit_that_is_of_no_use_is_left_behind(lone):
    result = run(1.0, warm_start=lone, method=NO_SEARCH)
    assert_evidence(result, 0)
    assert_mean(result.draws["x"], [5, 5])


@pytest.mark.slow
def test_a_result_is_the_carry_of_a_scan():
    method = aimm.PopulationAIMM(search_effort=0, warp=False, local_moves=False, capacity=4)

    def fit(earlier, mean, key):
        return aimm.sample(norm.logpdf, 0.0, key=key, args=mean, method=method, warm_start=earlier)

    def step(earlier, inputs):
        result = fit(earlier, *inputs)
        return result, (result.draws.mean(), result.mcse_mean, result.ok)

    means, keys = jnp.array([0.1, 0.5, 6.0]), jax.random.split(KEY, 3)
    found, errors, ok = jax.lax.scan(step, fit(None, jnp.zeros(()), KEY), (means, keys))[1]
    assert ok.all() and np.all(np.abs(found - means) < 4.5 * errors)


def test_a_fit_that_does_not_match_is_refused(lone):
    for settings, message in (
        ({"start": aimm.Normal({"y": np.zeros(2)}, 6.0)}, r"fitted to positions of .*x.*have .*y"),
        ({"start": aimm.Normal({"x": np.zeros(3)}, 6.0)}, r"shape \(2,\).*shape \(3,\)"),
        ({"bounds": (-20, 20)}, "other `bounds`"),
        ({"method": aimm.AIMM()}, "needs the default method"),
        ({"warm_start": lone.mixture}, "must be the result"),
        ({"start": lone, "warm_start": None}, "Give it as `warm_start=`"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            run(0.3, **{"warm_start": lone} | settings)


def test_merging_pools_the_draws_and_shrinks_the_error(lone):
    longer = run(1e-300, num_draws=10_000, warm_start=lone, method=NO_SEARCH)
    both = aimm.merge([lone, longer])
    assert both.draws["x"].shape == (12, 5000, 2) and len(both.modes()) == 1
    assert_evidence(both, 0)
    assert both.log_evidence_error < longer.log_evidence_error
    assert both.num_evaluations == lone.num_evaluations + longer.num_evaluations
    assert np.all(both.ess["x"] > 2.5 * lone.ess["x"])


def test_runs_that_disagree_are_flagged(lone):
    with pytest.warns(aimm.SamplingWarning, match="chains disagree"):
        assert aimm.merge([lone, run(0.3)]).status & aimm.Status.HIGH_RHAT
    higher = jax.tree.map(lambda x: x, run(1e-300))
    object.__setattr__(higher, "log_evidence", higher.log_evidence + 0.1)
    with pytest.warns(aimm.SamplingWarning, match="evidence disagree"):
        assert aimm.merge([lone, higher]).log_evidence_error > 0.04


def test_what_cannot_be_merged_is_named(lone):
    with pytest.raises(ValueError, match="its own `key`"):
        aimm.merge([lone, lone])
    with pytest.raises(TypeError, match="list of one or more"):
        aimm.merge(lone)
