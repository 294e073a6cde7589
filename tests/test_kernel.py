import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._base.programs import compiled
from aimm_jax._base.staging import replace
from aimm_jax._moves.independence import Points
from aimm_jax._target.defensive import read_space, read_start
from tests import skewed
from tests.checks import assert_mean, assert_moments

CHAINS, STEPS = 10_000, 8
# Philox compiles faster than the default generator.
KEY = jax.random.key(0, impl="philox4x32")
FROZEN = {"capacity": 2, "history_size": 4, "adapt_until": 0}


def scan(step, key, state, num_steps):
    return jax.lax.scan(lambda s, k: step(k, s), state, jax.random.split(key, num_steps))


def from_exact_draws(init, step):
    """The last positions and the acceptances of many short chains that begin in equilibrium."""

    def chain(key, position):
        state, info = scan(step, key, init(position), STEPS)
        return state.position, info.is_accepted, info.acceptance_rate

    keys = jax.random.split(KEY, CHAINS)
    return jax.tree.map(np.asarray, compiled(jax.vmap(chain))(keys, skewed.exact_draws(CHAINS)))


def frozen_chains(ergodic):
    method = aimm.AIMM(**FROZEN, ergodic=ergodic)
    init, step = aimm.kernel(skewed.logdensity, skewed.START, method)
    adaptation = skewed.frozen(method)
    return from_exact_draws(lambda x: replace(init(x), adaptation=adaptation), step)


def differ(a, b):
    return stats.ttest_ind(a, b, equal_var=False).pvalue < skewed.LEVEL


@pytest.fixture(scope="module")
def plain():
    return frozen_chains(None)


def test_a_frozen_kernel_leaves_the_target_invariant(plain):
    positions, accepted, probabilities = plain
    assert skewed.p_value(positions) > skewed.LEVEL
    assert stats.ttest_1samp((accepted - probabilities).mean(axis=1), 0).pvalue > skewed.LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("ergodic", [aimm.Compact(radius=2.5, max_jump=3.0), aimm.Unlimited()])
def test_so_do_the_ergodic_variants(ergodic):
    positions, accepted, _ = frozen_chains(ergodic)
    assert accepted.any(axis=1).mean() > 0.5
    assert skewed.p_value(positions) > skewed.LEVEL


@pytest.mark.parametrize("is_right", [True, False])
def test_a_frozen_kernel_agrees_with_irmh_unless_that_omits_the_proposal(plain, is_right, lenient):
    proposal = skewed.frozen(aimm.AIMM(**FROZEN)).proposal
    start = read_start(skewed.START, read_space(skewed.START, None, None), jax.random.key(0))

    def log_proposal(origin, end):
        x = end.position[None]
        return proposal.log_prob(Points(x, jnp.zeros(1), start.log_prob(x)))[0]

    irmh = blackjax.irmh(
        skewed.logdensity,
        lambda key: proposal.sample(key, start, 1)[0],
        log_proposal if is_right else None,
    )
    positions, accepted, _ = from_exact_draws(irmh.init, irmh.step)
    assert differ(accepted.mean(axis=1), plain[1].mean(axis=1)) != is_right
    assert (skewed.p_value(positions) > skewed.LEVEL) == is_right


@pytest.mark.filterwarnings("ignore::aimm_jax.SamplingWarning")
def test_sample_and_a_scan_of_the_kernel_agree_in_law():
    replicates, steps = 100, 2500

    def method(log_threshold):
        return aimm.FastAIMM(
            log_threshold=log_threshold, capacity=16, num_initial=200, check_modes=False
        )

    def blocks(key, log_threshold):
        result = aimm.sample(
            skewed.logdensity,
            skewed.START,
            key=key,
            method=method(log_threshold),
            num_chains=1,
            num_warmup=0,
            num_draws=steps,
        )
        return result.acceptance_rate, result.num_increments

    @compiled
    def one_by_one(key):
        init, step = aimm.kernel(skewed.logdensity, skewed.START, method(1.2), fixed_target=True)
        start_key, key = jax.random.split(key)
        state, info = scan(step, key, init(skewed.START.sample(start_key)), steps)
        return info.is_accepted.astype(float).mean(), state.num_increments

    keys = jax.random.split(jax.random.key(0), (2, replicates))
    reference = np.array([one_by_one(key) for key in keys[0]]).T
    same, other = (np.array([blocks(key, bar) for key in keys[1]]).T for bar in (1.2, 0.9))
    for row in range(2):
        assert not differ(reference[row], same[row])
        assert differ(reference[row], other[row])


@pytest.mark.slow
def test_blackjax_runs_it_on_a_pytree_in_float32(float32, lenient):
    def logdensity(position):
        return skewed.logdensity(jnp.stack([position["a"], position["b"][0]]))

    position = {"a": 1, "b": np.zeros(1)}
    kernel = aimm.kernel(logdensity, aimm.Normal(position, 3.0), aimm.AIMM(adapt_until=10_000))
    state, (draws, values) = blackjax.util.run_inference_algorithm(
        jax.random.key(0),
        kernel,
        30_000,
        initial_position=position,
        transform=lambda state, info: (state.position, state.logdensity),
    )
    chex.assert_shape([draws["a"], draws["b"][:, 0]], (30_000,))
    chex.assert_type([draws["a"], values], np.float32)
    assert state.mixture.num_active == state.num_increments > 0
    np.testing.assert_allclose(values, jax.vmap(logdensity)(draws), rtol=1e-4, atol=1e-4)
    assert skewed.p_value(np.c_[draws["a"], draws["b"]][10_000::10]) > skewed.LEVEL


@pytest.mark.parametrize("way", ["new args", "rebuilt", "stale"])
def test_a_gibbs_sweep_is_right_unless_the_log_density_is_stale(way):
    """The kernel moves x0 given x1, and x1 is then drawn exactly."""
    start, method = aimm.Normal(1.0, 3.0), aimm.AIMM(capacity=2, history_size=4)

    def conditional(x0, x1):
        return skewed.logdensity(jnp.stack([x0, x1]))

    shared = aimm.kernel(conditional, start, method, args=0.0)

    def sweep(key, carry):
        (state, x1), (move_key, draw_key) = carry, jax.random.split(key)
        if way == "new args":
            state, _ = shared.step(move_key, state, x1)
        else:
            own = aimm.kernel(
                lambda x0: conditional(x0, x1), start, method, fixed_target=way == "stale"
            )
            state, _ = own.step(move_key, state)
        return (state, state.position / 2 - 2 + 0.7 * jax.random.normal(draw_key)), None

    def chain(key, x):
        (state, x1), _ = scan(sweep, key, (shared.init(x[0]), x[1]), 2 * STEPS)
        return jnp.stack([state.position, x1])

    keys = jax.random.split(KEY, CHAINS)
    last = compiled(jax.vmap(chain))(keys, skewed.exact_draws(CHAINS))
    assert (skewed.p_value(last) > skewed.LEVEL) == (way != "stale")


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="PopulationAIMM runs only through"):
        aimm.kernel(skewed.logdensity, skewed.START, aimm.PopulationAIMM())
    with pytest.raises(ValueError, match="must return a scalar"):
        aimm.kernel(lambda x: x, skewed.START)
    kernel = aimm.kernel(skewed.logdensity, skewed.START, fixed_target=True)
    with pytest.raises(ValueError, match=r"`position` has shape \(3,\)"):
        kernel.init(np.zeros(3))
    with pytest.raises(ValueError, match="`fixed_target`"):
        kernel.step(jax.random.key(0), kernel.init(np.zeros(2)), 1.0)


# A fitted result's moves inside the user's own loop.
FIT_KEY = jax.random.key(0)
BOUNDS = {"rate": 0.0, "angle": 0.0}, {"angle": 2 * np.pi}


def logdensity(x, shape):
    """A gamma, and an angle with two modes, one of them across 0."""
    angle = jnp.logaddexp(20 * jnp.cos(x["angle"]), np.log(3) - 20 * jnp.cos(x["angle"]))
    return (shape - 1) * jnp.log(x["rate"]) - x["rate"] + angle


@pytest.fixture(scope="module")
def kernel():
    start, settings = {"rate": 1.0, "angle": 1.0}, {"bounds": BOUNDS, "periodic": {"angle": True}}
    result = aimm.sample(logdensity, start, key=FIT_KEY, args=np.float64(5), **settings)
    return aimm.kernel(logdensity, result, args=np.float64(5))


def run(kernel, state, shape):
    def step(state, key):
        state, info = kernel.step(key, state, shape)
        return state, (state.position, info.acceptance_rate)

    positions, rates = jax.lax.scan(step, state, jax.random.split(FIT_KEY, 4000))[1]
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
    draws, rate = run(kernel, kernel.adapt(FIT_KEY, state, shape), shape)
    assert rate > 0.5
    assert_right(draws, 200)


@pytest.mark.slow
def test_adapt_takes_a_fit_that_has_no_evidence(kernel, monkeypatch):
    def without_evidence(*arguments, **settings):
        return replace(aimm.sample(*arguments, **settings), log_evidence=jnp.asarray(np.nan))

    monkeypatch.setattr("aimm_jax._kernel.sample", without_evidence)
    shape = np.float64(200)
    assert run(kernel, kernel.adapt(FIT_KEY, kernel.init(), shape), shape)[1] > 0.5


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
    result = aimm.sample(joint, aimm.Uniform(0, 1), key=FIT_KEY, args=zeros, bounds=(0, 1))
    block = aimm.kernel(joint, result, args=zeros)

    def sweep(carry, key):
        (state, latent), keys = carry, jax.random.split(key)
        state = block.step(keys[0], state, latent)[0]
        nuts = blackjax.nuts(lambda z: joint(state.position, z), 0.15, np.ones(100))
        return (state, nuts.step(keys[1], nuts.init(latent))[0].position), state.position

    draws = jax.lax.scan(sweep, (block.init(), zeros), jax.random.split(FIT_KEY, 4200))[1]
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

    result = aimm.sample(aimm.from_numpyro(model, np.array(7)), key=FIT_KEY)
    kernel = aimm.numpyro_kernel(model, result)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=4000, progress_bar=False)
    mcmc.run(FIT_KEY, np.array(7))
    assert_moments(mcmc.get_samples()["rate"].reshape(4, -1), 4.5, 1.5)


def test_a_step_runs_the_density_as_it_is_now():
    settings = {"mean": 0.0}

    def shifted(x):
        return norm.logpdf(x, settings["mean"])

    fitted = aimm.kernel(shifted, aimm.sample(shifted, aimm.Normal(0.0, 2.0), key=FIT_KEY))
    state = fitted.step(FIT_KEY, fitted.init())[0]
    settings["mean"] = 1.0
    state = fitted.step(FIT_KEY, state)[0]
    assert state.logdensity == pytest.approx(stats.norm.logpdf(state.position, 1))
