"""Reading a model: its density and evidence, what is refused, and which arguments are data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats
from scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._adapters.numpyro import density
from tests.adapters.numpyro.densities import assert_density, draw_at
from tests.adapters.starts import agrees, assert_exact, integrals
from tests.checks import KEY, assert_moments, target_of

pytestmark = pytest.mark.usefixtures("lenient")


Y = np.array([0.3, 1.1, -0.4])


def normal_evidence(y, noise=1.0):
    """Of y ~ N(mu, noise) with mu ~ N(0, 1)."""
    return stats.multivariate_normal(np.zeros(len(y)), noise * np.eye(len(y)) + 1).pdf(y)


def one_draw(model):
    return jax.jit(lambda k: model.constrain(model.start.sample(k), model.args))(jax.random.key(0))


def supports():
    sample("simplex", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
    base = dist.Normal(np.zeros(2), 1).to_event(1)
    sample("ordered", dist.TransformedDistribution(base, dist.transforms.OrderedTransform()))


def cholesky():
    sample("factor", dist.LKJCholesky(3, 2.0))


def correlation():
    sample("matrix", dist.LKJ(3, 2.0))


def hierarchy():
    top = sample("top", dist.LogNormal(1, 0.3))
    with plate("group", 2):
        sample("under", dist.Uniform(-1, top))


def walk():
    def step(x, _):
        x = sample("x", dist.LogNormal(0.3 * jnp.log(x), 0.5))
        return x, None

    scan(step, 1.0, None, length=3)


@pytest.mark.parametrize(
    "model",
    [
        supports,
        hierarchy,
        *(pytest.param(m, marks=pytest.mark.slow) for m in (cholesky, correlation, walk)),
    ],
)
def test_a_prior_alone_has_evidence_one(model):
    assert_exact(aimm.from_numpyro(model))


def test_the_checks_reject_a_density_that_is_off_by_a_constant():
    def model():
        sample("x", dist.Normal())
        numpyro.factor("double", np.log(2))

    _, evidence, _ = integrals(aimm.from_numpyro(model))
    assert agrees(evidence, 2)
    assert not agrees(evidence, 1)


def test_masks_and_scales_count_in_the_evidence_but_not_in_the_start():
    def model(y):
        mu = sample("mu", dist.Normal())
        with plate("row", 3), handlers.mask(mask=np.array([True, True, False])):
            sample("y", dist.Normal(mu), obs=y)
        with handlers.scale(scale=2.0):
            sample("shift", dist.Laplace())

    assert_exact(aimm.from_numpyro(model, Y), normal_evidence(Y[:2]) / 4)


def test_missing_observations_are_imputed():
    def model(y):
        mu = sample("mu", dist.Normal())
        with plate("row", 2):
            sample("y", dist.Normal(mu), obs=y, obs_mask=np.array([True, False]))

    assert_exact(aimm.from_numpyro(model, Y[:2]), normal_evidence(Y[:1]))


def test_a_discrete_site_is_summed_out():
    def model(y):
        z = sample("z", dist.Bernoulli(0.3))
        mu = sample("mu", dist.Normal(2.0 * z))
        numpyro.deterministic("shifted", mu + z)
        numpyro.deterministic("doubled", 2 * mu)
        with plate("row", 3):
            sample("y", dist.Normal(mu), obs=y)

    wrapped = aimm.from_numpyro(model, Y)
    assert_exact(wrapped, 0.7 * normal_evidence(Y) + 0.3 * normal_evidence(Y - 2))
    draw = one_draw(wrapped)
    assert set(draw) == {"mu", "doubled", "z", "shifted"}
    assert draw["shifted"] == draw["mu"] + draw["z"]


@pytest.mark.slow
def test_a_hidden_markov_chain_is_summed_out():
    moves = np.array([[0.8, 0.2], [0.3, 0.7]])

    def model(y):
        def step(z, y):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
            sample("y", dist.Normal(mu + z), obs=y)
            return z, None

        mu = sample("mu", dist.Normal())
        scan(step, 0, y)

    paths = np.ndindex(2, 2, 2)
    evidence = sum(moves[(0, *z[:-1]), z].prod() * normal_evidence(Y - z) for z in paths)
    assert_exact(aimm.from_numpyro(model, Y), evidence)


@pytest.mark.slow
def test_continuous_sites_may_share_a_scan_with_a_summed_one():
    def model(y):
        def step(z, y):
            z = sample("z", dist.Bernoulli(0.2 + 0.5 * z))
            sample("y", dist.Normal(sample("x", dist.Normal()) + z), obs=y)
            return z, None

        scan(step, 0, y)

    moves = np.array([[0.8, 0.2], [0.3, 0.7]])
    paths = np.ndindex(2, 2, 2)
    terms = (moves[(0, *z[:-1]), z] * stats.norm.pdf(Y, z, 2**0.5) for z in paths)
    assert_exact(aimm.from_numpyro(model, Y), sum(map(np.prod, terms)))


def test_a_vague_prior_gives_way_to_a_usable_start_and_keeps_its_evidence():
    def model(y, shape):
        precision = sample("precision", dist.Gamma(shape, shape))
        sample("y", dist.Normal(0, precision**-0.5), obs=y)

    a, n = 0.001, len(Y)
    log_z = special.gammaln(a + n / 2) - special.gammaln(a) + a * np.log(a)
    log_z -= (a + n / 2) * np.log(a + Y @ Y / 2) + n / 2 * np.log(2 * np.pi)
    with pytest.warns(aimm.SamplingWarning, match=r"'precision' is too vague.*N\(0, 2²\)"):
        vague = aimm.from_numpyro(model, Y, a)
    assert_exact(vague, np.exp(log_z))
    assert vague.labels.links == (("precision", "log"),)
    assert not vague.start.flags["precision"]
    assert aimm.from_numpyro(model, Y, 0.5).start.flags["precision"]


@pytest.mark.parametrize(
    "flat", [dist.ImproperUniform(dist.constraints.positive, (), ()), dist.HalfNormal().mask(False)]
)
def test_an_improper_prior_warns_and_gets_a_start(flat):
    def model():
        sample("scale", flat)

    with pytest.warns(aimm.SamplingWarning, match="'scale' is improper"):
        wrapped = aimm.from_numpyro(model)
    assert not wrapped.labels.has_evidence
    assert_exact(wrapped, None)


def count():
    sample("x", dist.Normal(sample("n", dist.Poisson(3.0))))


def no_plate():
    z = sample("z", dist.Bernoulli(0.5))
    sample("y", dist.Normal(z + sample("x", dist.Normal())), obs=np.zeros(2))


def subsample():
    with plate("rows", 10, subsample_size=2):
        sample("x", dist.Normal())


def offset():
    sample("x", dist.Normal(sample("day", dist.DiscreteUniform(1, 5))))


def moving_support():
    sample("x", dist.Uniform(0, 1 + sample("z", dist.Bernoulli(0.5))))


def sphere():
    sample("direction", dist.ProjectedNormal(np.ones(3)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (count, "'n' is discrete"),
        (no_plate, r"sites \['z'\]: \['y'\] have a batch dimension"),
        (subsample, "'rows' subsamples"),
        (offset, "enumerates site 'day' from 0"),
        (moving_support, r"support of \['x'\] depends on a discrete"),
        (lambda: sample("x", dist.Delta(1.0)), "'x' is a point mass"),
        (sphere, "'direction'"),
        (lambda: sample("y", dist.Normal(), obs=1.0), "no continuous latent site"),
    ],
)
def test_a_model_that_cannot_be_sampled_names_the_cause(model, message):
    with pytest.raises(ValueError, match=message):
        aimm.from_numpyro(model)


def conjugate(y, counts):
    shares = sample("shares", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
    sample("counts", dist.Multinomial(10, shares), obs=counts)
    with plate("only", 1):
        mu = sample("mu", dist.Normal())
    numpyro.deterministic("is_positive", mu[0] > 0)
    with plate("row", len(y)):
        sample("y", dist.Normal(mu), obs=y)


COUNTS = np.array([5, 3, 2])


def conjugate_log_evidence(y):
    return np.log(normal_evidence(y)) + stats.dirichlet_multinomial([1, 2, 3], 10).logpmf(COUNTS)


def test_a_run_gives_every_site_and_the_evidence_and_new_data_compiles_nothing(caplog):
    def fit(y):
        return aimm.sample(aimm.from_numpyro(conjugate, y, counts=COUNTS), key=jax.random.key(0))

    result = fit(Y)
    shapes = {name: x.shape[2:] for name, x in result.draws.items()}
    assert shapes == {"shares": (3,), "mu": (1,), "is_positive": ()}
    assert dict(result.labels.dims)["mu"] == ("only",)
    assert result.labels.links == (("mu", "identity"),)
    error = np.mean(np.asarray(result.draws["shares"]), (0, 1)) - np.array([6, 5, 5]) / 16
    assert np.all(np.abs(error) < 4 * np.asarray(result.mcse_mean["shares"]))
    with jax.log_compiles():
        again = fit(Y + 1)
    assert "Compiling" not in caplog.text
    for run, y in ((result, Y), (again, Y + 1)):
        assert abs(run.log_evidence - conjugate_log_evidence(y)) < 4 * run.log_evidence_error < 0.02


@pytest.mark.slow
@pytest.mark.long
def test_data_sets_under_vmap_in_float32(float32):
    def model(y):
        sample("y", dist.Normal(jnp.log(sample("mu", dist.LogNormal()))), obs=y)

    def fit(y):
        return aimm.sample(aimm.from_numpyro(model, y), key=jax.random.key(0))

    data = np.stack([Y, Y + 2])
    result = jax.jit(jax.vmap(fit))(data)
    errors = np.asarray(result.log_evidence) - np.log([normal_evidence(y) for y in data])
    assert np.all(np.abs(errors) < 4 * np.asarray(result.log_evidence_error))


def test_a_model_that_is_not_a_function_of_its_sites_is_refused():
    rng = np.random.default_rng(0)

    def model():
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=rng.normal())

    with pytest.raises(ValueError, match=r"disagree, at \['y'\]"):
        aimm.from_numpyro(model)


def test_a_wrong_map_to_the_support_would_be_caught(monkeypatch):
    monkeypatch.setattr(density, "bijection", lambda _: dist.transforms.SoftplusTransform())
    with pytest.raises(ValueError, match=r"disagree, at \['x'\]"):
        aimm.from_numpyro(lambda: sample("x", dist.Exponential()))


def test_a_scaled_prior_is_taken_as_written_and_the_difference_from_nuts_is_named():
    def model():
        with handlers.scale(scale=2.0):
            sample("rate", dist.Exponential())
            sample("x", dist.Normal())

    with pytest.warns(aimm.SamplingWarning, match="likelihood: 'rate' has a scaled prior[^;]*$"):
        wrapped = aimm.from_numpyro(model)
    assert not wrapped.labels.has_evidence
    assert_density(
        wrapped, lambda log_rate, x: log_rate - 2 * np.exp(log_rate) + 2 * norm.logpdf(x)
    )


def test_nan_among_the_observations_is_named():
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match=r"\['y'\] hold NaN.*obs_mask"):
        aimm.from_numpyro(model, np.array([1.0, np.nan]))


def test_parameters_keep_their_initial_values():
    def model():
        numpyro.prng_key()
        centre = numpyro.param("centre", lambda key: jax.numpy.full((), 3.0))
        with handlers.reparam(config={"x": LocScaleReparam()}):
            sample("x", dist.Normal(centre, numpyro.param("sd", 4.0)))

    wrapped = aimm.from_numpyro(model)
    assert_density(wrapped, norm(1.5, 2).logpdf)
    np.testing.assert_allclose(draw_at(wrapped, 3.5)["x"], 7)


@pytest.mark.parametrize(
    "noise",
    [
        lambda: jax.random.normal(numpyro.prng_key()),
        lambda: numpyro.param("offset", jax.random.normal),
    ],
)
def test_a_density_that_reads_a_key_gets_the_one_that_nuts_gives_and_says_so(noise):
    with pytest.warns(aimm.SamplingWarning, match="'x' depends on a random key"):
        wrapped = aimm.from_numpyro(lambda: sample("x", dist.Normal(noise())))
    assert_density(wrapped, norm(float(jax.random.normal(jax.random.key(0)))).logpdf)


SIZES = np.array([0.3, 1.1, 2.4])


def test_arrays_whose_values_set_sizes_are_compiled_in():
    def model(group, y):
        with plate("group", len(np.unique(group))):
            mu = sample("mu", dist.Normal())
        sample("y", dist.Normal(mu[group]), obs=y)

    def program(y):
        return jax.tree.structure(aimm.from_numpyro(model, group, y).args)

    group = np.array([0, 1, 1])
    first = program(SIZES)
    assert first == program(SIZES + 1)
    group[1] = 0
    assert first != program(SIZES)


def test_dates_are_centred_before_they_are_rounded(float32):
    def model(time):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=time - time[0])

    model = aimm.from_numpyro(model, 1.7e9 + SIZES)
    found = jax.jit(model.logdensity)({"x": jnp.zeros(())}, model.args)
    np.testing.assert_allclose(found, norm.logpdf([0, *(SIZES - SIZES[0])]).sum(), rtol=1e-5)


@dataclasses.dataclass
class Holder:
    y: np.ndarray


@pytest.mark.parametrize(
    ("hold", "column"),
    [
        (lambda y: pd.DataFrame({"y": y}), lambda table: table),
        (lambda y: {"y": y}, lambda table: table),
        (Holder, vars),
    ],
    ids=["DataFrame", "dict", "object"],
)
def test_data_edited_in_place_give_the_new_density(hold, column):
    def model(data):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=jnp.asarray(column(data)["y"]))

    def at_zero(model):
        return target_of(model.logdensity, model.start, model.args).evaluate(np.zeros((1, 1)))[0]

    data = hold(SIZES.copy())
    old = aimm.from_numpyro(model, data)
    np.testing.assert_allclose(at_zero(old), norm.logpdf([0, *SIZES]).sum())
    column(data)["y"] = np.log(SIZES)
    new = aimm.from_numpyro(model, data)
    found = at_zero(new)
    np.testing.assert_allclose(found, norm.logpdf([0, *np.log(SIZES)]).sum())


@pytest.mark.slow
def test_a_run_after_an_edit_answers_for_the_new_table_and_refuses_the_old_checkpoint(tmp_path):
    def model(table):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=table["y"].to_numpy())

    table, path = pd.DataFrame({"y": SIZES}), tmp_path / "run.npz"
    before = aimm.from_numpyro(model, table)
    assert_moments(aimm.sample(before, key=KEY, checkpoint=path).draws["x"], SIZES.sum() / 4, 0.5)
    table["y"] = np.log(SIZES)
    for wrapped in (before, aimm.from_numpyro(model, table)):
        with pytest.raises(ValueError, match="belongs to another model"):
            aimm.sample(wrapped, key=KEY, checkpoint=path)
    assert_moments(aimm.sample(before, key=KEY).draws["x"], np.log(SIZES).sum() / 4, 0.5)
