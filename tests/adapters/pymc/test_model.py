"""Reading a model, summing out its discrete variables, and what follows the fit."""

import textwrap

import arviz
import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import FromFunctionOp
from scipy import special, stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import Y, density, wrap
from tests.checks import KEY, assert_mean
from tests.result.made import make_result

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_model_that_cannot_be_sampled_names_the_cause():
    with pytest.raises(ValueError, match="no free variable"):
        wrap(lambda: pm.Normal("y", observed=Y))
    with pytest.raises(ValueError, match="'y' depends on a random value"):
        wrap(
            lambda: pm.Normal(
                "y", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=2), total_size=3
            )
        )
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        aimm.from_pymc(wrap)


def test_a_model_built_again_shares_a_program_unless_its_arrays_have_changed():
    x = np.array([1.0, 2.0, 3.0])

    def build():
        pm.Normal("y", pm.Normal("slope") * x, observed=Y)

    first, again = wrap(build), wrap(build)
    assert first.args.program is again.args.program
    x *= 2
    for model, column in ((wrap(build), x), (first, x / 2)):
        exact = stats.norm.logpdf(0.5) + stats.norm.logpdf(Y, column / 2).sum()
        assert density(model, slope=0.5) == pytest.approx(exact)


def test_data_changed_in_place_is_read_as_pymc_reads_it():
    shift = np.zeros(3)

    def logp(y, mean):
        return pm.logp(pm.Normal.dist(mean + shift.copy()), y)

    with pm.Model() as model:
        data = pm.Data("data", Y.copy())
        pm.CustomDist("y", pm.Normal("x"), logp=logp, observed=data)
    aimm.from_pymc(model)
    data.get_value(borrow=True)[:] += 5
    shift += 1
    exact = stats.norm.logpdf(0.5) + stats.norm.logpdf(Y + 5, 1.5).sum()
    assert density(aimm.from_pymc(model), x=0.5) == pytest.approx(exact)


def test_the_pointwise_log_likelihood_takes_a_constrained_draw():
    def build():
        pm.Normal("y", 1, pm.HalfNormal("sd"), observed=pm.Data("data", Y))
        pm.MvNormal("pairs", np.zeros(2), np.eye(2), observed=np.ones((4, 2)))

    model = wrap(build)
    terms = jax.jit(model.log_likelihood)({"sd": np.array(2.0)}, model.args)
    np.testing.assert_allclose(terms["y"], stats.norm.logpdf(Y, 1, 2))
    np.testing.assert_allclose(terms["pairs"], np.full(4, 2 * stats.norm.logpdf(1)))


def test_a_run_keeps_dims_gives_the_evidence_and_reads_new_data():
    with pm.Model(coords={"kind": ["a", "b", "c"]}) as model:
        shares = pm.Dirichlet("shares", np.array([1.0, 2.0, 3.0]), dims="kind")
        pm.Multinomial("counts", 10, shares, observed=[5, 3, 2])
        mu = pm.Normal("mu")
        pm.Deterministic("scaled", mu * shares, dims="kind")
        pm.Normal("y", mu, observed=pm.Data("data", Y), dims="kind")
    programs = []
    for y in (Y, Y + 1):
        pm.set_data({"data": y}, model)
        wrapped = aimm.from_pymc(model)
        programs.append(jax.tree.structure((wrapped.start, wrapped.args)))
        result = aimm.sample(wrapped, key=jax.random.key(0))
        exact = stats.multivariate_normal(np.zeros(3), np.eye(3) + 1).logpdf(y)
        exact += stats.dirichlet_multinomial([1, 2, 3], 10).logpmf([5, 3, 2])
        assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.02
    assert programs[0] == programs[1]
    assert set(result.draws) == {"shares", "mu", "scaled"}
    np.testing.assert_allclose(np.sum(np.asarray(result.draws["shares"]), axis=-1), 1)
    assert "scaled[b]" in result.summary()
    assert_loo_is_that_of_a_normal_mean(result, wrapped, y)


def assert_loo_is_that_of_a_normal_mean(result, model, y):
    data = result.to_arviz(model=model)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "kind")
    loo = arviz.loo(data, var_name="y", pointwise=True)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 3, np.sqrt(4 / 3))
    found = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    # Each is the log of a mean of weights whose relative sd is about 1.
    np.testing.assert_allclose(found, exact, atol=4 / np.sqrt(result.ess["mu"]))


SERIES = np.array([4, 5, 2, 6, 1, 2, 0, 1])
TIMES = np.arange(len(SERIES))
RATES = {"early": np.log(4.0), "late": np.log(1.5)}


def rates():
    return pm.LogNormal("early"), pm.LogNormal("late")


def log_joint(rows):
    terms = stats.poisson.logpmf(SERIES, np.where(TIMES[:, None] > TIMES, 4, 1.5))
    return terms[:, rows].sum(1) - np.log(len(TIMES)) + stats.norm.logpdf([*RATES.values()]).sum()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
def test_a_change_point_is_summed_out_and_drawn_again_and_a_missing_count_is_dropped():
    def build():
        before = pm.DiscreteUniform("switch", 0, len(TIMES) - 1) > TIMES
        counts = np.ma.masked_where(TIMES == 2, SERIES)
        pm.Poisson("y", pm.math.switch(before, *rates()), observed=counts)

    model, exact, num = wrap(build), log_joint(TIMES != 2), 4000
    assert density(model, **RATES) == pytest.approx(special.logsumexp(exact))
    nearby = {name: x + 1e-9 * np.arange(num) for name, x in RATES.items()}
    draws = jax.jit(jax.vmap(model.constrain, (0, None)))(nearby, model.args)
    assert set(draws) == {"switch", "early", "late"}
    shares = special.softmax(exact)
    found = np.bincount(draws["switch"], minlength=len(TIMES)) / num
    assert np.all(np.abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / num))


def test_what_cannot_be_summed_is_refused_with_lines_that_work():
    with pytest.raises(ValueError, match=r"'z' is discrete.*joint values"):
        wrap(lambda: pm.Normal("x", pm.Bernoulli("z", 0.5, shape=40)))
    with pytest.raises(ValueError, match="'z' is discrete") as refusal:
        wrap(lambda: pm.Normal("y", pm.Normal("x") + pm.Poisson("z", 3), observed=Y))
    lines = textwrap.dedent(str(refusal.value).split("\n\n")[1])

    def build():
        early, late = rates()
        exec(lines, dict(pm=pm, np=np, n=len(TIMES), t=TIMES, y=SERIES, early=early, late=late))

    assert density(wrap(build), **RATES) == pytest.approx(special.logsumexp(log_joint(TIMES)))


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

    def simulate(rate):
        calls.append(rate)
        return np.asarray(-rate)

    simulator = FromFunctionOp(simulate, [pt.dscalar], [pt.dscalar], None)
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
