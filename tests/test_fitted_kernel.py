"""A fitted result's moves inside the user's own loop."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from tests.checks import KEY, assert_mean, assert_moments

BOUNDS = {"rate": 0.0, "angle": 0.0}, {"angle": 2 * np.pi}


def logdensity(x, shape):
    """A gamma, and an angle with two modes, one of them across 0."""
    angle = jnp.logaddexp(20 * jnp.cos(x["angle"]), np.log(3) - 20 * jnp.cos(x["angle"]))
    return (shape - 1) * jnp.log(x["rate"]) - x["rate"] + angle


@pytest.fixture(scope="module")
def kernel():
    start, settings = {"rate": 1.0, "angle": 1.0}, {"bounds": BOUNDS, "periodic": {"angle": True}}
    result = aimm.sample(logdensity, start, key=KEY, args=np.float64(5), **settings)
    return aimm.kernel(logdensity, result, args=np.float64(5))


def run(kernel, state, shape):
    def step(state, key):
        state, info = kernel.step(key, state, shape)
        return state, (state.position, info.acceptance_rate)

    positions, rates = jax.lax.scan(step, state, jax.random.split(KEY, 4000))[1]
    return jax.tree.map(lambda x: np.asarray(x)[400:].reshape(4, -1), positions), rates.mean()


def assert_right(draws, shape):
    assert_moments(draws["rate"], shape, np.sqrt(shape))
    assert_mean(np.cos(draws["angle"]) > 0, 0.25)


def test_it_samples_the_target_of_each_step_with_the_results_names_and_bounds(kernel):
    init, _ = kernel
    assert_right(run(kernel, init({"rate": 1.0, "angle": 0.1}), np.float64(8))[0], 8)
    with pytest.raises(ValueError, match="`position` has"):
        init({"rate": 1.0})


@pytest.mark.slow
def test_adapt_follows_a_target_that_has_drifted(kernel):
    state, shape = kernel.init(), np.float64(200)
    assert run(kernel, state, shape)[1] < 0.05
    draws, rate = run(kernel, kernel.adapt(KEY, state, shape), shape)
    assert rate > 0.5
    assert_right(draws, 200)


@pytest.mark.slow
def test_adapt_takes_a_fit_that_has_no_evidence(kernel, monkeypatch):
    def without_evidence(*arguments, **settings):
        return replace(aimm.sample(*arguments, **settings), log_evidence=jnp.asarray(np.nan))

    monkeypatch.setattr("aimm_jax._fitted_kernel.sample", without_evidence)
    shape = np.float64(200)
    assert run(kernel, kernel.adapt(KEY, kernel.init(), shape), shape)[1] > 0.5


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_gibbs_sweep_with_nuts_weighs_the_aliases_of_a_period():
    """y = cos(2π f t) + 100 latent values + noise, on nights that alias f with 1 − f."""
    rng = np.random.default_rng(0)
    times = np.arange(100) - 50 + rng.normal(0, 0.02, 100)
    y = np.cos(2 * np.pi * 0.2 * times) + rng.normal(0, np.hypot(0.4, 1), 100)

    def joint(frequency, latent):
        fitted = jnp.cos(2 * np.pi * frequency * times) + latent
        return jnp.sum(norm.logpdf(latent, 0, 0.4) + norm.logpdf(y, fitted))

    zeros = np.zeros(100)
    result = aimm.sample(joint, aimm.Uniform(0, 1), key=KEY, args=zeros, bounds=(0, 1))
    block = aimm.kernel(joint, result, args=zeros)

    def sweep(carry, key):
        (state, latent), keys = carry, jax.random.split(key)
        state = block.step(keys[0], state, latent)[0]
        nuts = blackjax.nuts(lambda z: joint(state.position, z), 0.15, np.ones(100))
        return (state, nuts.step(keys[1], nuts.init(latent))[0].position), state.position

    draws = jax.lax.scan(sweep, (block.init(), zeros), jax.random.split(KEY, 4200))[1]
    draws, grid = np.asarray(draws)[200:].reshape(4, -1), np.linspace(0, 1, 40_001)
    waves = np.cos(2 * np.pi * grid[:, None] * times)
    exact = special.softmax(stats.norm.logpdf(y, waves, np.hypot(0.4, 1)).sum(axis=1))
    assert 0.02 < exact @ (grid < 0.5) < 0.98
    assert_mean(draws < 0.5, exact @ (grid < 0.5))
    assert_mean(np.abs(draws - 0.5), exact @ np.abs(grid - 0.5))


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_numpyros_mcmc_takes_a_result():
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    result = aimm.sample(aimm.from_numpyro(model, np.array(7)), key=KEY)
    kernel = aimm.numpyro_kernel(model, result)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, np.array(7))
    assert_moments(mcmc.get_samples()["rate"].reshape(4, -1), 4.5, 1.5)


def test_a_step_runs_the_density_as_it_is_now():
    settings = {"mean": 0.0}

    def shifted(x):
        return norm.logpdf(x, settings["mean"])

    fitted = aimm.kernel(shifted, aimm.sample(shifted, aimm.Normal(0.0, 2.0), key=KEY))
    state = fitted.step(KEY, fitted.init())[0]
    settings["mean"] = 1.0
    state = fitted.step(KEY, state)[0]
    assert state.logdensity == pytest.approx(stats.norm.logpdf(state.position, 1))
