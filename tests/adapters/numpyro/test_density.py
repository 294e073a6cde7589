"""A masked row counts for nothing, and an unwrapped angle for one turn."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats
from scipy.stats import norm

import aimm_jax as aimm
from tests.adapters.numpyro.densities import (
    assert_density,
    assert_start,
    draw_at,
    on_flat_points,
    shapes,
)
from tests.adapters.starts import assert_exact
from tests.checks import ERRORS, KEY, assert_evidence, assert_mean, assert_moments

pytestmark = pytest.mark.usefixtures("lenient")


SEEN = np.arange(60) % 15 != 3
OUTCOMES = (np.arange(60) % 3 > 0).astype(int)
Y = np.array([0.3, 1.1, -0.4, 2.0])
VALID = np.array([True, True, False, True])


def outcomes(y, seen):
    a = sample("a", dist.Normal(0, 2))
    with plate("row", len(y)):
        sample("y", dist.Bernoulli(logits=a), obs=y, obs_mask=seen)


def of_the_rows_alone(a):
    return norm.logpdf(a, 0, 2) + stats.bernoulli.logpmf(OUTCOMES[SEEN], special.expit(a)).sum()


def test_missing_outcomes_are_as_if_their_rows_were_dropped():
    model = aimm.from_numpyro(outcomes, OUTCOMES, SEEN)
    assert_density(model, of_the_rows_alone)
    assert_start(model, norm(0, 2).logpdf)


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_a_run_with_missing_outcomes_has_the_moments_evidence_and_loo_of_the_rest():
    import arviz

    model = aimm.from_numpyro(outcomes, OUTCOMES, SEEN)
    result = aimm.sample(model, key=KEY)
    grid, step = np.linspace(-2, 3.5, 400, retstep=True)
    density = np.exp([of_the_rows_alone(a) for a in grid])
    mean = np.average(grid, weights=density)
    assert_moments(result.draws["a"], mean, np.average((grid - mean) ** 2, weights=density) ** 0.5)
    assert_evidence(result, np.log(density.sum() * step))

    # p(y_i | the rest) is the harmonic mean of y_i's likelihood under the posterior.
    inverse = 1 / stats.bernoulli.pmf(OUTCOMES[SEEN, None], special.expit(grid))
    means, squares = (np.average(x, 1, density) for x in (inverse, inverse**2))
    errors = np.sqrt((squares / means**2 - 1) / float(result.ess["a"]))
    loo = arviz.loo(result.to_arviz(model=model), pointwise=True)
    pointwise = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    assert np.all(np.abs(pointwise.values + np.log(means)) < ERRORS * errors)


def test_missing_counts_need_neither_a_finite_support_nor_a_plate():
    def model(y):
        rate = sample("rate", dist.LogNormal())
        sample("y", dist.Poisson(rate), obs=y, obs_mask=y >= 0)

    wrapped = aimm.from_numpyro(model, np.array([3, -1, 5]))
    assert_density(
        wrapped, lambda x: norm.logpdf(x) + stats.poisson.logpmf([3, 5], np.exp(x)).sum()
    )


def test_a_missing_category_that_is_read_is_summed_out():
    def model(x, y):
        b = sample("b", dist.Normal())
        with plate("row", 4):
            x = sample("x", dist.Bernoulli(0.3), obs=x, obs_mask=VALID)
            sample("y", dist.Normal(b * x), obs=y)

    def exact(b):
        both = np.array([0.7 * norm.pdf(Y), 0.3 * norm.pdf(Y, b)])
        return norm.logpdf(b) + np.log([both[1, 0], both[0, 1], both[:, 2].sum(), both[1, 3]]).sum()

    wrapped = aimm.from_numpyro(model, np.array([1, 0, 0, 1]), Y)
    assert_density(wrapped, exact)
    assert_start(wrapped, norm.logpdf)
    assert wrapped.labels.has_evidence


def sizes(y, seen):
    mu = sample("mu", dist.Normal())
    with plate("row", len(y)):
        sample("y", dist.LogNormal(mu), obs=y, obs_mask=seen)


def test_only_the_missing_values_become_parameters():
    y = np.exp(np.random.default_rng(0).normal(size=500))
    y[[7, 300]] = np.nan
    seen = ~np.isnan(y)
    model = aimm.from_numpyro(sizes, y, seen)
    assert shapes(model) == {"mu": (), "y_unobserved": (2,)}

    def prior(mu, *logs):
        return norm.logpdf(mu) + norm.logpdf(logs, mu).sum()

    assert_start(model, prior)
    assert_density(
        model, lambda *x: prior(*x) + stats.lognorm.logpdf(y[seen], 1, 0, np.exp(x[0])).sum()
    )
    draw, filled = draw_at(model, 0.0, 1.0, 2.0), y.copy()
    filled[~seen] = np.exp([1, 2])
    np.testing.assert_allclose([draw["y"], draw["y_unobserved"]], [filled, filled])

    seen[0] = False
    assert np.isnan(jax.jit(model.logdensity)({"mu": 0.0, "y_unobserved": np.ones(2)}, model.args))
    assert shapes(aimm.from_numpyro(sizes, y, seen)) == {"mu": (), "y_unobserved": (3,)}


def test_with_nothing_missing_there_is_nothing_to_impute():
    assert shapes(aimm.from_numpyro(sizes, np.exp(Y), np.ones(4, bool))) == {"mu": ()}


def test_under_jit_the_idle_rows_stay_and_integrate_to_one():
    @jax.jit
    def densities(y, seen, position):
        model = aimm.from_numpyro(sizes, y, seen)
        return model.logdensity(position, model.args), model.start.log_prob(position)

    target, start = densities(np.exp(Y), VALID, {"mu": 0.5, "y_unobserved": -Y})
    prior = norm.logpdf(0.5) + norm.logpdf(-Y[2], 0.5) + norm.logpdf(Y[VALID], 0, 2).sum()
    np.testing.assert_allclose(start, prior)
    np.testing.assert_allclose(target, prior + (norm.logpdf(Y, 0.5) - Y)[VALID].sum())


def padded_plate(y, valid):
    with plate("row", 4), handlers.mask(mask=valid):
        sample("y", dist.Normal(jnp.log(sample("u", dist.LogNormal()))), obs=y)


def padded_event(y, valid):
    u = sample("u", dist.LogNormal().expand([4]).mask(valid).to_event(1))
    sample("y", dist.Normal(jnp.log(u)).mask(valid).to_event(1), obs=y)


def padded_scan(y, valid):
    def step(_, row):
        with handlers.mask(mask=row[1]):
            sample("y", dist.Normal(jnp.log(sample("u", dist.LogNormal()))), obs=row[0])
        return None, None

    scan(step, None, (y, valid))


def masked_scan(y, valid):
    def step(_, y):
        with plate("copy", 1):
            sample("y", dist.Normal(jnp.log(sample("u", dist.LogNormal()))), obs=y)
        return None, None

    with handlers.mask(mask=valid[:, None]):
        scan(step, None, y)


@pytest.mark.parametrize(
    "model",
    [
        padded_plate,
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in (padded_event, padded_scan, masked_scan)
        ),
    ],
)
def test_padding_of_a_latent_site_is_left_out(model):
    wrapped = aimm.from_numpyro(model, Y, VALID)
    assert_density(wrapped, lambda *u: (norm.logpdf(u) + norm.logpdf(Y[VALID], u)).sum())
    assert_start(wrapped, lambda *u: norm.logpdf(u).sum())
    assert wrapped.labels.has_evidence


def test_padding_of_a_mixture_adds_nothing_to_the_evidence():
    def model(y, valid):
        gap = sample("gap", dist.Normal())
        with plate("row", 4), handlers.mask(mask=valid):
            sample("y", dist.Normal(gap * sample("z", dist.Bernoulli(0.3))), obs=y)

    def exact(gap):
        return norm.logpdf(gap) + np.log(0.7 * norm.pdf(Y) + 0.3 * norm.pdf(Y, gap))[VALID].sum()

    assert_density(aimm.from_numpyro(model, Y, VALID), exact)


def test_masked_rows_that_are_read_are_flat_and_start_from_their_prior():
    def model(y, valid):
        u = sample("u", dist.Normal(50, 3).expand([4]).mask(valid))
        sample("y", dist.Normal(u), obs=y)

    with pytest.warns(aimm.SamplingWarning, match="'u' is improper where it is masked"):
        wrapped = aimm.from_numpyro(model, Y, VALID)
    assert not wrapped.labels.has_evidence
    assert_density(wrapped, lambda *u: norm.logpdf(u, 50, 3)[VALID].sum() + norm.logpdf(Y, u).sum())
    assert_start(wrapped, lambda *u: norm.logpdf(u, 50, 3).sum())


@pytest.mark.slow
def test_a_missing_vector_is_imputed_whole():
    def model(y):
        with plate("row", 3):
            sample("y", dist.Dirichlet(np.array([2.0, 3.0, 4.0])), obs=y, obs_mask=VALID[1:])

    y = np.array([[0.2, 0.3, 0.5], [np.nan] * 3, [0.1, 0.5, 0.4]])
    wrapped = aimm.from_numpyro(model, y)
    assert shapes(wrapped) == {"y_unobserved": (1, 2)}
    assert_exact(wrapped, stats.dirichlet([2, 3, 4]).pdf(y[::2].T).prod())


def alone():
    sample("y", dist.VonMises(sample("t", dist.VonMises(3.0, 2.0)), 4.0), obs=-3.0)


RESULTANT = 2 * np.exp(3j) + 4 * np.exp(-3j)
EVIDENCE = special.i0(abs(RESULTANT)) / (2 * np.pi * special.i0(2) * special.i0(4))


def in_plate():
    with plate("row", 2):
        alone()


def as_event():
    sample("t", dist.VonMises(np.zeros(2), 1.0).to_event(1))


@pytest.mark.parametrize(("model", "evidence"), [(in_plate, EVIDENCE**2), (as_event, 1)])
def test_an_unwrapped_angle_keeps_its_evidence(model, evidence):
    config = {"t": CircularReparam()}
    model = aimm.from_numpyro(handlers.scope(handlers.reparam(model, config), "g"))
    # The midpoint rule is exact to rounding on a smooth, periodic density.
    turn = np.pi * (np.arange(-31, 32, 2) / 32)
    grid = np.stack(np.meshgrid(turn, turn), axis=-1).reshape(-1, 2)
    for density, mass in ((model.logdensity, evidence), (lambda x, _: model.start.log_prob(x), 1)):
        found = np.mean(np.exp(on_flat_points(model, density)(grid))) * (2 * np.pi) ** 2
        np.testing.assert_allclose(found, mass, rtol=1e-6)


@pytest.mark.slow
def test_an_unwrapped_angle_with_its_mode_on_the_cut_is_right():
    model = aimm.from_numpyro(handlers.reparam(alone, {"t": CircularReparam()}))
    result = aimm.sample(model, key=KEY)
    assert_evidence(result, np.log(EVIDENCE))
    length = special.i1(abs(RESULTANT)) / special.i0(abs(RESULTANT))
    assert_mean(np.cos(result.draws["t"] - np.angle(RESULTANT)), length)


def test_inside_a_scan_the_advice_is_to_drop_it():
    step = handlers.reparam(lambda *_: (None, alone()), {"t": CircularReparam()})
    with pytest.raises(ValueError, match="Drop it"):
        aimm.from_numpyro(lambda: scan(step, None, None, length=2))
