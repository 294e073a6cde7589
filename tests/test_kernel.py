import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.programs import compiled
from aimm_jax._base.staging import replace
from aimm_jax._moves.independence import Points
from aimm_jax._target.defensive import read_space, read_start
from tests import skewed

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
