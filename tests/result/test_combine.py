import jax
import numpy as np
import pytest
from scipy import signal, special

import aimm_jax as aimm
from aimm_jax._diagnostics.agreement import pool_evidence
from aimm_jax._target.model import Labels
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
    mean, _, _ = pool_evidence(values, errors, np.ones(4000))
    error = np.sum(errors**-2) ** -0.5
    assert abs(mean) < ERRORS * error
    assert abs(np.average(values, weights=errors**-2)) > ERRORS * error


def run(log_evidence, error=0.01, **fields):
    draws = np.zeros((2, 3))
    return make_result(draws, log_evidence=log_evidence, log_evidence_error=error, **fields)


def test_models_are_ranked_with_their_factors_and_probabilities():
    table = aimm.compare({"poor": run(-1e6 - np.log(3), 0.04), "<good>": run(-1e6, 0.03)})
    assert list(table.probability) == ["<good>", "poor"]
    assert table.probability == pytest.approx({"<good>": 0.75, "poor": 0.25})
    assert table.log_bayes_factor == pytest.approx({"<good>": 0, "poor": -np.log(3)})
    assert table.log_bayes_factor_error == pytest.approx({"<good>": 0, "poor": 0.05})
    assert "-1.099 ± 0.050" in str(table)
    assert "&lt;good&gt;" in table._repr_html_()


def test_a_prior_moves_the_probabilities():
    table = aimm.compare({"a": run(np.log(3)), "b": run(0.0)}, prior={"a": 1, "b": 9})
    assert list(table.probability.items()) == [
        ("b", pytest.approx(0.75)),
        ("a", pytest.approx(0.25)),
    ]
    assert table.log_bayes_factor["a"] == pytest.approx(np.log(3))


def test_probability_errors_match_a_simulation():
    values, errors, num = np.array([0, -0.5, -2]), np.array([0.01, 0.03, 0.02]), 20_000
    table = aimm.compare({name: run(values[i], errors[i]) for i, name in enumerate("abc")})
    noise = np.random.default_rng(0).normal(size=(num, 3))
    spread = special.softmax(values + errors * noise, axis=1).std(axis=0)
    tolerance = 4 / np.sqrt(2 * num)
    np.testing.assert_allclose(list(table.probability_error.values()), spread, rtol=tolerance)
    assert not np.allclose(special.softmax(values) * errors, spread, rtol=tolerance)


def test_a_doubtful_run_warns():
    with pytest.warns(aimm.SamplingWarning, match="'b' should not be trusted"):
        table = aimm.compare({"a": run(0.0), "b": run(0.0, status=int(aimm.Status.STUCK))})
    assert table.ok == {"a": True, "b": False}
    assert "'b' should not be trusted" in str(table)


@pytest.mark.parametrize(
    ("results", "prior", "message"),
    [
        ([run(0.0)], None, "must map names"),
        ({"a": 1.0}, None, "must map names"),
        ({}, None, "empty"),
        ({"a": run(0.0, labels=Labels(has_evidence=False))}, None, "'a' has an improper prior"),
        ({"a": run(np.nan, status=1)}, None, "'a' gave no evidence"),
        ({"a": jax.tree.map(lambda x: x[None], run(0.0))}, None, "batch of shape"),
        ({"a": run(0.0)}, {"b": 1}, "`prior`"),
        ({"a": run(0.0)}, {"a": 0}, "`prior`"),
    ],
)
def test_bad_input_is_named(results, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aimm.compare(results, prior=prior)
