"""What follows the fit of a likelihood and a prior."""

import getdist
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import aimm_jax as aimm
from tests.checks import KEY

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.slow
def test_a_black_box_has_its_prior_and_likelihood_apart_at_no_new_call(tmp_path, monkeypatch):
    monkeypatch.setattr(getdist, "cache_dir", None)
    calls = []

    def loglik(p):
        calls.append(len(p["rate"]))
        return 5 * np.log(p["rate"]) - p["days"] * p["rate"]

    prior = {"rate": stats.gamma(2), "days": 3.0}
    model = aimm.from_likelihood(aimm.black_box(loglik, vectorized=True), prior)
    result = aimm.sample(model, key=KEY, num_draws=1000)
    result.to_getdist().saveAsText(str(tmp_path / "fit"))
    assert sum(calls) == result.num_evaluations
    found = getdist.loadMCSamples(str(tmp_path / "fit"), no_cache=True)
    rate = found["rate"]
    np.testing.assert_allclose(found["log_prior"], stats.gamma(2).logpdf(rate), atol=1e-6)
    np.testing.assert_allclose(found["log_likelihood"], 5 * np.log(rate) - 3 * rate, atol=1e-6)
    np.testing.assert_allclose(found.loglikes, 4 * rate - 6 * np.log(rate), atol=1e-6)
    assert found.getLower("rate") == 0 and abs(result.best["rate"] - 1.5) < 0.02


def test_the_walls_are_those_of_either_library():
    prior = {
        "a": stats.uniform([0, 1], 2),
        "shares": dist.Dirichlet(np.ones(3)),
        "turn": dist.Uniform(0, 6),
        "pair": stats.multivariate_normal(np.zeros(2)),
    }
    model = aimm.from_likelihood(lambda p: 0.0, prior).with_periodic(["turn"])
    assert model.labels.supports == (
        ("a", (0, 1), (2, 3), (False,)),
        ("shares", (0,), (1,), (False,)),
        ("turn", (0,), (6,), (True,)),
    )
