"""What follows the fit of a PyMC model."""

import arviz
import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import Y, wrap
from tests.checks import KEY, assert_mean
from tests.result.made import make_result

pytestmark = pytest.mark.usefixtures("lenient")

COUNTS = np.array([2, 0, 3])


@pytest.mark.slow
def test_a_fit_keeps_its_chosen_variables_and_goes_to_arviz_through_a_file(tmp_path):
    with pm.Model(coords={"day": ["mon", "tue", "wed"]}) as model:
        rate = pm.Gamma("rate", 2, pm.Data("prior_rate", 1.0))
        pm.Deterministic("wait", 1 / rate)
        pm.Deterministic("curve", pt.exp(-rate * np.linspace(0, 1, 10**6)))
        pm.Poisson("y", rate, observed=pm.Data("counts", COUNTS), dims="day")
    wrapped = aimm.from_pymc(model)
    pm.set_data({"counts": COUNTS + 9}, model)
    result = aimm.sample(wrapped, key=KEY, var_names=["wait"], num_draws=1000)
    assert set(result.draws) == {"rate", "wait"}
    np.testing.assert_allclose(result.log_prior, stats.gamma(2).logpdf(result.draws["rate"]))
    # The posterior is Gamma(7, 4). On the log scale its peak is at 1.75.
    assert abs(result.best["rate"] - 1.5) < 0.02
    assert result.to_getdist().getLower("rate") == 0

    result.to_arviz(model=wrapped, posterior_predictive=True).to_netcdf(tmp_path / "fit.nc")
    data = arviz.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(data.observed_data["y"], COUNTS)
    np.testing.assert_allclose(data.log_likelihood["y"].sum("day"), result.log_likelihood)
    new = data.posterior_predictive["y"].sel(day=["mon", "wed"])
    assert_mean(new == 0, stats.nbinom(7, 0.8).pmf(0))


def test_the_prior_has_no_jacobian_and_its_discrete_variables_summed_out():
    def build():
        sd = pm.LogNormal("sd", 2.0 * pm.Bernoulli("z", 0.3))
        pm.Uniform("under", -1, 4 + pm.VonMises("t", 1, 2))
        pm.Normal("y", 0, sd, observed=Y)

    model = wrap(build)
    found = jax.jit(model.split)({"sd": 0.5, "t": np.pi / 2, "under": 0.0}, model.args)
    priors, width = stats.lognorm(1, scale=np.exp([0, 2])).pdf(np.exp(0.5)), 5 + np.pi / 2
    log_prior = np.log(priors @ [0.7, 0.3] / width) + stats.vonmises(2, 1).logpdf(np.pi / 2)
    log_jacobian = 0.5 + np.log(width / 4)
    np.testing.assert_allclose(found, (log_prior, log_jacobian), rtol=1e-6)
    walls = {name: rest for name, *rest in model.labels.supports}
    assert walls["t"] == [(-np.pi,), (np.pi,), (True,)]
    assert walls["under"] == [(-1,), (np.inf,), (False,)]


def test_the_prior_of_a_black_box_takes_no_call_of_it():
    calls = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulator(rate):
        calls.append(rate)
        return np.asarray(-rate)

    with pytest.warns(aimm.SamplingWarning, match="left to PyMC"):
        model = wrap(lambda: pm.Potential("y", simulator(pm.Exponential("rate", 1))))
    calls.clear()
    np.testing.assert_allclose(
        jax.jit(model.split)({"rate": np.log(2)}, model.args), (-2, np.log(2))
    )
    assert not calls


def test_missing_counts_are_predicted_and_a_density_with_no_sampler_is_not():
    def build():
        rate = pm.Exponential("rate", 1)
        pm.Poisson("y", rate * np.array([1, 2]), observed=np.ma.masked_equal([4, -1], -1))
        pm.CustomDist("other", rate, logp=lambda x, rate: -rate * x, observed=1.0)

    with pytest.warns(pm.exceptions.ImputationWarning):
        model = wrap(build)
    result = make_result({"rate": np.full((4, 100), 3.0)})
    data = result.to_arviz(model=model, posterior_predictive=True)
    assert set(data.observed_data.data_vars) == {"y_observed", "other"}
    assert set(data.posterior_predictive.data_vars) == {"y_observed", "y_unobserved"}
    assert_mean(data.posterior_predictive["y_unobserved"], 6)
