"""A draw's discrete sites and pointwise terms, and what follows the fit."""

import itertools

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
from numpyro.infer.util import log_density
from scipy import stats
from scipy.stats import norm

import aimm_jax as aimm
from tests.checks import KEY, assert_evidence, assert_mean
from tests.result.made import make_result

pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning"),
]


Y = np.array([0.3, 1.1, 0.4, 0.9, 0.6, 1.0])
STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])
NUM_DRAWS = 20_000


def draws_of(model):
    """At a `gap` of 1.5, but for its last digits."""
    wrapped = aimm.from_numpyro(model)
    nearby = {"gap": 1.5 + 1.2e-7 * np.arange(NUM_DRAWS)}
    return jax.device_get(jax.jit(jax.vmap(wrapped.constrain, (0, None)))(nearby, wrapped.args))


def nested():
    gap = sample("gap", dist.Normal())
    with plate("row", 3):
        z = sample("z", dist.Bernoulli(0.4))
    with handlers.scale(scale=0.1):
        side = sample("side", dist.Bernoulli(0.3))
    with plate("row", 3):
        sample("y", dist.Normal(gap * (z == side), 0.7), obs=Y[:3])


def chain(moves=STICKY, y=Y, sd=1.0):
    def step(z, y):
        z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
        sample("y", dist.Normal(gap * z, sd), obs=y)
        return z, None

    gap = sample("gap", dist.Normal())
    scan(step, 0, y)


def one_way():
    chain(np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]), 3 * Y[:5], 0.8)


def one_way_and_sharp():
    chain(np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]), np.array([0, 0.75, 1.5, 3, 3]), 0.03)


def second_order():
    def step(past, y):
        z = sample("z", dist.Bernoulli(0.1 + 0.2 * past[1] + 0.6 * past[0]))
        sample("y", dist.Normal(gap * z), obs=y)
        return (past[1], z), None

    gap = sample("gap", dist.Normal())
    scan(step, (0, 0), np.append(Y, 0.8), history=2)


def chains_in_a_plate():
    def step(z, y):
        with plate("series", 2):
            z = sample("z", dist.Categorical(jnp.asarray(STICKY)[z]))
            sample("y", dist.Normal(gap * z), obs=y)
        return z, None

    gap = sample("gap", dist.Normal())
    scan(step, jnp.zeros(2, int), Y.reshape(3, 2))


def assert_joint(model):
    draws = draws_of(model)
    shapes = {name: x.shape[1:] for name, x in draws.items() if name != "gap"}
    table = np.hstack([draws[name].reshape(NUM_DRAWS, -1) for name in shapes])
    base = table.max() + 1
    paths = np.array(list(itertools.product(range(base), repeat=table.shape[1])))
    parts = np.split(paths, np.cumsum([np.prod(s, dtype=int) for s in shapes.values()]), axis=1)
    every = {n: x.reshape(-1, *s) for (n, s), x in zip(shapes.items(), parts, strict=False)}
    joint = jax.jit(jax.vmap(lambda z: log_density(model, (), {}, z | {"gap": 1.5012})[0]))(every)
    exact = np.asarray(jax.nn.softmax(joint), float)
    cells = np.ravel_multi_index(table.T, [base] * table.shape[1])
    counts = stats.binom(NUM_DRAWS, exact), np.bincount(cells, minlength=len(exact))
    assert min(counts[0].cdf(counts[1]).min(), counts[0].sf(counts[1] - 1).min()) > 1e-7


@pytest.mark.parametrize(
    "model",
    [
        nested,
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (chain, one_way, second_order, chains_in_a_plate)
        ),
    ],
)
def test_summed_sites_have_their_joint_conditional(model):
    assert_joint(model)


@pytest.mark.slow
def test_impossible_moves_and_sharp_data_in_float32(float32):
    assert_joint(one_way_and_sharp)


def test_a_missing_count_is_drawn_and_the_others_are_the_data():
    def model():
        rate = jnp.exp(sample("gap", dist.Normal()))
        with plate("row", 2):
            sample("y", dist.Poisson(rate), obs=np.array([7, 0]), obs_mask=np.array([True, False]))

    draws = draws_of(model)
    np.testing.assert_array_equal(draws["y"], draws["y_unobserved"])
    assert np.all(draws["y"][:, 0] == 7)
    total = stats.poisson(np.exp(draws["gap"]).sum())
    assert 1e-6 < total.cdf(draws["y"][:, 1].sum()) < 1 - 1e-6


ROWS = np.array([0.3, 1.1, -0.4, 2.0])


def terms(model, **draw):
    return jax.jit(model.log_likelihood)(draw, model.args)


def test_each_observed_row_has_a_term_and_a_masked_one_has_none():
    def model(y):
        mu = sample("mu", dist.Normal())
        numpyro.factor("penalty", -(mu**2))
        numpyro.factor("censored", -mu * y)
        sample("pair", dist.Normal(mu).expand([2]).to_event(1), obs=y.reshape(2, 2))
        sample("y", dist.Normal(mu).mask(y > 0), obs=y)

    found = terms(aimm.from_numpyro(model, ROWS), mu=0.5)
    each = norm.logpdf(ROWS, 0.5)
    exact = {"censored": -ROWS / 2, "pair": each.reshape(2, 2).sum(1), "y": each[ROWS > 0]}
    jax.tree.map(np.testing.assert_allclose, found, exact)


def test_a_mixture_has_its_labels_summed_out():
    def model(y):
        gap = sample("gap", dist.Normal())
        with plate("row", len(y)):
            sample("y", dist.Normal(gap * sample("z", dist.Bernoulli(0.3))), obs=y)

    exact = np.log(0.7 * norm.pdf(ROWS) + 0.3 * norm.pdf(ROWS, 1.5))
    np.testing.assert_allclose(terms(aimm.from_numpyro(model, ROWS), gap=1.5)["y"], exact)


@pytest.mark.slow
def test_a_hidden_markov_model_gives_each_row_given_the_others():
    moves = np.array([[0.8, 0.2], [0.3, 0.7]])

    def model(y):
        def step(z, y):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
            sample("y", dist.Normal(gap * z), obs=y)
            return z, None

        gap = sample("gap", dist.Normal())
        scan(step, 0, y)

    paths = np.array(list(itertools.product((0, 1), repeat=4)))
    each = norm.pdf(ROWS, 1.5 * paths)
    joint = each.prod(1) * [moves[(0, *z[:-1]), z].prod() for z in paths]
    exact = np.log(joint.sum() / (joint[:, None] / each).sum(0))
    np.testing.assert_allclose(terms(aimm.from_numpyro(model, ROWS), gap=1.5)["y"], exact)


COUNTS = np.array([2, 0, 3])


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
        model = aimm.from_numpyro(handlers.scope(counts, "g"), COUNTS)
        return model, aimm.sample(model, key=KEY, var_names=["g/wait"])


@pytest.mark.slow
def test_a_fit_keeps_its_chosen_sites_and_its_prior_and_likelihood_apart(fit, tmp_path):
    fit[1].save(tmp_path / "fit")
    result = aimm.Result.load(tmp_path / "fit")
    assert set(result.draws) == {"g/rate", "g/wait"}
    rate = np.asarray(result.draws["g/rate"])
    np.testing.assert_allclose(result.log_prior, stats.gamma(2).logpdf(rate))
    np.testing.assert_allclose(
        result.log_likelihood, stats.poisson(rate[..., None]).logpmf(COUNTS).sum(2)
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
    np.testing.assert_array_equal(data.observed_data["g.y"], COUNTS)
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
        aimm.sample(aimm.from_numpyro(counts, COUNTS), key=KEY, var_names=["rat"])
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
        scan(lambda last, x: (sample("x", dist.Normal(last + gap), obs=x), None), 0.0, 1.0 * COUNTS)

    result = make_result({"gap": np.full((4, 200), 10.0)})
    data = result.to_arviz(model=aimm.from_numpyro(model), posterior_predictive=True)
    assert list(data.observed_data.data_vars) == ["y"]
    np.testing.assert_array_equal(data.observed_data["y"], [0.1, 9.9])
    assert_mean(data.posterior_predictive["y"], [0, 10])
    data = result.to_arviz(model=aimm.from_numpyro(walk), posterior_predictive=True)
    assert_mean(data.posterior_predictive["x"], [10, 12, 10])
