"""What follows the fit of a NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.reparam import CircularReparam
from scipy import stats

import aimm_jax as aimm
from tests.checks import KEY, assert_evidence, assert_mean
from tests.result.made import make_result

pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning"),
]

Y = np.array([2, 0, 3])


def counts(y=None):
    rate = sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    # At every draw this would take 16 GB.
    numpyro.deterministic("curve", jnp.exp(-rate * jnp.linspace(0, 1, 100_000)))
    with plate("row", 3):
        sample("y", dist.Poisson(rate), obs=y)


@pytest.fixture(scope="module")
def fit():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        model = aimm.from_numpyro(handlers.scope(counts, "g"), Y)
        return model, aimm.sample(model, key=KEY, var_names=["g/wait"])


@pytest.mark.slow
def test_a_fit_keeps_its_chosen_sites_and_its_prior_and_likelihood_apart(fit, tmp_path):
    fit[1].save(tmp_path / "fit")
    result = aimm.Result.load(tmp_path / "fit")
    assert set(result.draws) == {"g/rate", "g/wait"}
    rate = np.asarray(result.draws["g/rate"])
    np.testing.assert_allclose(result.log_prior, stats.gamma(2).logpdf(rate))
    np.testing.assert_allclose(
        result.log_likelihood, stats.poisson(rate[..., None]).logpmf(Y).sum(2)
    )
    # The posterior is Gamma(7, 4). On the log scale its peak is at 1.75.
    assert abs(result.best["g/rate"] - 1.5) < 0.01
    assert result.to_getdist().getLower("g_rate") == 0
    assert result.to_getdist().paramNames.getDerivedNames() == [
        "g_wait",
        "log_prior",
        "log_likelihood",
    ]
    new = Predictive(handlers.scope(counts, "g"), result.samples(50), return_sites=["g/y"])(KEY)
    assert new["g/y"].shape == (50, 3)

    # One more count, of 1.
    more = result.reweight(lambda draw: dist.Poisson(draw["g/rate"]).log_prob(1))
    assert_evidence(more, result.log_evidence + stats.nbinom(7, 0.8).logpmf(1))
    assert_mean(more.draws["g/rate"], 8 / 5)


@pytest.mark.slow
def test_every_group_goes_through_a_file(fit, tmp_path):
    import arviz

    model, result = fit
    made = result.to_arviz(model=model, var_names=["g/rate"], posterior_predictive=True)
    made.to_netcdf(tmp_path / "fit.nc")
    data = arviz.from_netcdf(tmp_path / "fit.nc")
    assert list(data.posterior.data_vars) == ["g.rate"]
    np.testing.assert_array_equal(data.observed_data["g.y"], Y)
    assert data.observed_data["g.y"].dims == ("g.row",)
    new = data.posterior_predictive["g.y"]
    assert new.dims == data.log_likelihood["g.y"].dims == ("chain", "draw", "g.row")
    assert_mean(new == 0, stats.nbinom(7, 0.8).pmf(0))
    np.testing.assert_array_equal(data.log_prior["total"], result.log_prior)
    total = data.log_likelihood["g.y"].sum("g.row")
    np.testing.assert_allclose(data.sample_stats["total_log_likelihood"], total)
    assert np.all(arviz.loo(data, pointwise=True).pareto_k < 0.7)


def test_names_that_are_not_the_models_are_refused():
    with pytest.raises(ValueError, match=r"\['rat'\], but the variables are \['curve', 'rate'"):
        aimm.sample(aimm.from_numpyro(counts, Y), key=KEY, var_names=["rat"])
    with pytest.raises(ValueError, match="`var_names` needs a model"):
        aimm.sample(jnp.sum, 0.0, key=KEY, var_names=["x"])


def test_the_prior_has_the_discrete_sites_summed_out_and_an_angles_factor():
    def model():
        z = sample("z", dist.Bernoulli(0.3))
        sd = sample("sd", dist.LogNormal(2.0 * z))
        with handlers.reparam(config={"t": CircularReparam()}):
            sample("t", dist.VonMises(1.0, 2.0))
        sample("y", dist.Normal(z, sd), obs=0.4)

    wrapped = aimm.from_numpyro(model)
    found = jax.jit(wrapped.split)({"sd": 0.5, "t_unwrapped": 0.0}, wrapped.args)
    priors = stats.lognorm(1, scale=np.exp([0, 2])).pdf(np.exp(0.5))
    exact = np.log(priors @ [0.7, 0.3]) + stats.vonmises(2, 1).logpdf(0), 0.5
    np.testing.assert_allclose(found, exact)


def test_masked_rows_residuals_scans_and_labels_that_were_not_kept():
    y = np.array([0.1, np.nan, 9.9])

    def model():
        gap = sample("gap", dist.Normal())
        sample("residual", dist.Normal(), obs=gap - 1)
        with plate("row", 3):
            z = sample("z", dist.Bernoulli(0.5))
            sample("y", dist.Normal(gap * z).mask(~np.isnan(y)), obs=y)

    def walk():
        gap = sample("gap", dist.Normal())
        scan(lambda last, x: (sample("x", dist.Normal(last + gap), obs=x), None), 0.0, 1.0 * Y)

    result = make_result({"gap": np.full((4, 200), 10.0)})
    data = result.to_arviz(model=aimm.from_numpyro(model), posterior_predictive=True)
    assert list(data.observed_data.data_vars) == ["y"]
    np.testing.assert_array_equal(data.observed_data["y"], [0.1, 9.9])
    assert_mean(data.posterior_predictive["y"], [0, 10])
    data = result.to_arviz(model=aimm.from_numpyro(walk), posterior_predictive=True)
    assert_mean(data.posterior_predictive["x"], [10, 12, 10])
