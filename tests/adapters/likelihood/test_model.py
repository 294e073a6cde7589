"""Whole runs of a likelihood and a prior, against closed forms."""

import multiprocessing

import getdist
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import aimm_jax as aimm
from tests.checks import ERRORS, KEY, assert_evidence, assert_mean, assert_moments

# Under an exponential prior, this count puts the rate where the prior's tail is under 1e-400.
COUNT, KAPPA = 2000, 10.0
LOG_Z_COUNT, LOG_Z_ANGLE = -(COUNT + 1) * np.log(2), np.log(special.i0(KAPPA))
MEAN_COSINE = special.i1(KAPPA) / special.i0(KAPPA)


@pytest.mark.slow
def test_a_dict_gives_the_users_parameters_their_density_and_the_evidence(lenient):
    def loglik(p):
        counted = jax.scipy.stats.poisson.logpmf(COUNT, p["rate"])
        return counted + p["kappa"] * jnp.cos(p["angle"]) + 3 * jnp.log(p["shares"][0]), p["rate"]

    prior = {
        "rate": stats.expon(),
        "kappa": KAPPA,
        "angle": stats.uniform(0, 2 * np.pi),
        "shares": dist.Dirichlet(np.ones(3)),
    }
    model = aimm.from_likelihood(loglik, prior)
    result = aimm.sample(model, key=KEY, periodic={"angle": True}, has_aux=True)
    draws = jax.device_get(result.draws)
    assert_evidence(result, LOG_Z_COUNT + LOG_Z_ANGLE + np.log(1 / 10))
    assert_moments(draws["rate"], (COUNT + 1) / 2, np.sqrt(COUNT + 1) / 2)
    assert_mean(np.cos(draws["angle"]), MEAN_COSINE)
    assert_mean(draws["shares"], np.array([4, 1, 1]) / 6)
    assert np.all(draws["kappa"] == KAPPA)
    np.testing.assert_allclose(result.aux, draws["rate"])
    last = jax.tree.map(lambda x: x[-1, -1], draws)
    expected = loglik(last)[0] - last["rate"] - np.log(2 * np.pi) + np.log(2)
    assert float(result.logdensity[-1, -1]) == pytest.approx(float(expected))


def test_a_black_box_is_called_inside_the_support_and_each_call_is_counted(float32):
    seen, epoch = [], 2458000.123456

    def loglik(p, successes):
        assert list(p) == ["share", "epoch", "angle"] and p["epoch"] == epoch
        assert 0 < p["share"] < 1 and 0 < p["angle"] < 2 * np.pi
        seen.append(p)
        return successes * np.log(p["share"]) + KAPPA * np.cos(p["angle"]), 2 * p["share"]

    prior = {"share": stats.beta(0.5, 0.5), "epoch": epoch, "angle": stats.uniform(0, 2 * np.pi)}
    model = aimm.from_likelihood(aimm.black_box(loglik), prior, periodic=["angle"], args=4.0)
    result = aimm.sample(model, key=KEY, num_draws=2000, has_aux=True)
    assert_evidence(result, special.betaln(4.5, 0.5) - np.log(np.pi) + LOG_Z_ANGLE)
    assert_mean(result.draws["share"], 0.9)
    assert_mean(np.cos(result.draws["angle"]), MEAN_COSINE)
    assert result.num_evaluations == len(seen)
    np.testing.assert_allclose(result.aux, 2 * np.asarray(result.draws["share"]), rtol=1e-6)


def test_a_vectorised_black_box_has_a_row_of_each_fixed_value_and_skips_nans():
    def loglik(p):
        assert p["weights"].shape == (len(p["x"]), 2)
        return p["x"] * p["weights"][:, 1]

    def positive(x):
        assert np.all(x > 0)
        return x[:, 0]

    z, live = np.array([-1.0, 2.0]), np.ones(2, bool)
    named = aimm.from_likelihood(aimm.black_box(loglik, True), {"x": stats.norm, "weights": [1, 3]})
    values = named.logdensity.traced({"x": jax.ShapeDtypeStruct((), float)}).evaluate(
        {"x": z}, None, live
    )[0]
    np.testing.assert_allclose(values, 3 * z + stats.norm.logpdf(z))
    box = aimm.black_box(positive, True)
    cut = aimm.from_likelihood(box, prior_transform=lambda u: np.sqrt(u - 0.5), dimension=1)
    values = np.asarray(
        cut.logdensity.traced(jax.ShapeDtypeStruct((1,), float)).evaluate(z[:, None], None, live)[0]
    )
    assert np.isnan(values[0]) and np.isfinite(values[1])


def transform(u):
    u[0] = 2 * np.pi * u[0]
    u[1] = stats.norm.ppf(u[1], 1, 2)
    return u


@pytest.mark.slow
def test_a_transform_that_writes_into_its_argument_works_with_a_pool_of_processes():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        box = aimm.black_box(stats.multivariate_normal([3, 4], 0.04).logpdf, True, pool)
        model = aimm.from_likelihood(box, prior_transform=transform, dimension=2, periodic=[0])
        result = aimm.sample(model, key=KEY, num_draws=2000)
    assert_evidence(result, stats.norm.logpdf(4, 1, np.sqrt(4.04)) - np.log(2 * np.pi))
    assert_moments(result.draws, [3, (0.25 + 100) / 25.25], [0.2, 25.25**-0.5])
    np.testing.assert_allclose(result.logdensity, box.function(result.draws))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("datum", "origin", "is_spoilt"), [(2.0, 0.0, False), (7.0, 0.0, True), (2.0, 3e6, True)]
)
def test_the_end_of_the_cube_and_coarse_parameters_are_flagged(datum, origin, is_spoilt, float32):
    shifted = jax.tree_util.Partial(_shifted_normal, np.float32(origin))
    model = aimm.from_likelihood(_near, prior_transform=shifted, dimension=1, args=origin + datum)
    if is_spoilt:
        with pytest.warns(aimm.SamplingWarning, match="Rounding error"):
            aimm.sample(model, key=KEY)
    else:
        assert_evidence(aimm.sample(model, key=KEY), stats.norm.logpdf(datum, 0, np.sqrt(1.01)))


def _shifted_normal(origin, u):
    return origin + jax.scipy.special.ndtri(u)


def _near(x, datum):
    return jax.scipy.stats.norm.logpdf(x[0], datum, 0.1)


@pytest.mark.slow
def test_a_prior_with_half_its_mass_past_the_last_float_gives_the_posterior():
    y, vague = np.array([0.3, 1.1, -0.4, 2.0, -1.5, 0.7]), 0.001

    def loglik(p):
        return jnp.sum(jax.scipy.stats.norm.logpdf(y, 0, jnp.sqrt(p["variance"])))

    prior = stats.invgamma(vague, scale=vague)
    result = aimm.sample(aimm.from_likelihood(loglik, {"variance": prior}), key=KEY)
    exact = stats.invgamma(vague + len(y) / 2, scale=vague + y @ y / 2)
    assert_evidence(result, float(loglik({"variance": 1.0})) + prior.logpdf(1) - exact.logpdf(1))
    assert_mean(exact.cdf(result.draws["variance"]), 0.5)


def test_only_periodic_may_be_added_to_a_model():
    model = aimm.from_likelihood(lambda p: p["x"], {"x": stats.uniform()})
    with pytest.raises(ValueError, match="A model has its own"):
        aimm.sample(model, key=KEY, bounds=(0, 1))


@pytest.mark.slow
def test_a_black_box_has_its_prior_and_likelihood_apart_at_no_new_call(
    tmp_path, monkeypatch, lenient
):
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


def test_the_walls_are_those_of_either_library(lenient):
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


def test_a_periodic_von_mises_of_scipys_wraps_within_its_one_turn():
    model = aimm.from_likelihood(lambda p: 0.0, {"x": stats.vonmises(2, 1)}, periodic=["x"])
    assert model.labels.supports == (("x", (1 - np.pi,), (1 + np.pi,), (True,)),)


@pytest.mark.slow
def test_a_periodic_coordinate_of_the_cube_has_a_circular_summary():
    def loglik(x):
        return KAPPA * jnp.cos(jnp.radians(x[0]))

    model = aimm.from_likelihood(loglik, prior_transform=lambda u: 360 * u, dimension=1)
    result = aimm.sample(model, key=KEY, periodic=[0], num_draws=2000)
    assert_evidence(result, LOG_Z_ANGLE)
    summary = result.summary()
    assert "x[0]: the mean, sd and quantiles are circular" in summary
    row = next(row for row in summary.splitlines() if row.lstrip().startswith("x[0]"))
    mean, sd = map(float, row.split()[1:3])
    exact = np.degrees(np.sqrt(-2 * np.log(MEAN_COSINE)))
    error = exact / np.sqrt(float(result.ess[0]))
    # The table rounds to a degree at worst. Along the line, the mean and the sd are both near 170.
    assert max(min(mean, 360 - mean), abs(sd - exact)) < ERRORS * error + 0.5
    assert float(result.mcse_mean[0]) < 2 * error
