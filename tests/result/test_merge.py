import jax
import numpy as np
import pytest
from scipy import signal

import aimm_jax as aimm
from aimm_jax._result.merge import _combine
from tests.checks import ERRORS, assert_moments
from tests.result.made import make_result, normal_result


def in_float32(result):
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, result)


@pytest.mark.parametrize("mean", [0.0, 3e4])
def test_no_draw_counts_twice(mean):
    """Far from zero, float32 makes the draws of independent runs coincide too."""
    a, b, longer = (
        in_float32(normal_result(*x, mean)) for x in ((0, 5000), (1, 5000), (0, 10_000))
    )
    both = aimm.merge([a, b])
    assert both.ok and both.log_evidence.dtype == np.float32
    thinned = in_float32(make_result(a.draws[:, ::7], logdensity=a.logdensity[:, ::7]))
    for runs in [a, longer], [both, b], [b, thinned, a]:
        with pytest.raises(ValueError, match="same draws"):
            aimm.merge(runs)


def correlated(seed, rho):
    z = np.random.default_rng(seed).normal(size=(4, 5000, 2))
    return make_result(z @ np.linalg.cholesky([[1, rho], [rho, 1]]).T)


@pytest.mark.parametrize(
    "runs",
    [
        [normal_result(0), normal_result(1, mean=0.25)],
        [normal_result(0), normal_result(1, mean=0.1)],
        [normal_result(0), normal_result(1, sd=1.1)],
        [*map(normal_result, range(5)), normal_result(5, 1000, mean=0.25)],
        [correlated(0, 0.1), correlated(1, -0.1)],
    ],
)
def test_runs_of_other_targets_are_flagged(runs):
    with pytest.warns(aimm.SamplingWarning, match="different targets") as caught:
        assert not aimm.merge(runs).ok
    assert caught[0].filename == __file__


def test_runs_of_one_target_pass_though_slow_and_heavy_tailed():
    def slow(rng):
        z = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(4, 5100, 3)), axis=1)[:, 100:]
        return make_result(np.sinh(2 * z), logdensity=-np.sum(z**2, axis=2) / 2)

    rng = np.random.default_rng(0)
    assert all(aimm.merge([slow(rng), slow(rng), slow(rng)]).ok for _ in range(10))


@pytest.mark.parametrize("lengths", [(5000, 2501), (599, 300), (5000, 3000), (997, 1499, 211)])
def test_nearly_all_draws_are_kept(lengths):
    merged = aimm.merge([normal_result(seed, n) for seed, n in enumerate(lengths)])
    assert merged.ok and merged.draws.size >= 0.99 * 4 * sum(lengths)
    assert_moments(merged.draws, 0, 1)


def test_the_evidence_of_many_runs_has_no_bias():
    """Skewed weights of mean 1: a run's error then rises with its estimate."""
    weights = np.random.default_rng(0).lognormal(-(1.2**2) / 2, 1.2, (4000, 2000))
    values = np.log(weights.mean(axis=1))
    errors = weights.std(axis=1) / weights.mean(axis=1) / np.sqrt(2000)
    mean, _, _ = _combine(values, errors, np.ones(4000))
    error = np.sum(errors**-2) ** -0.5
    assert abs(mean) < ERRORS * error
    assert abs(np.average(values, weights=errors**-2)) > ERRORS * error
