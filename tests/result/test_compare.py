import jax
import numpy as np
import pytest
from scipy import special

import aimm_jax as aimm
from aimm_jax._target.model import Labels
from tests.result.made import make_result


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
