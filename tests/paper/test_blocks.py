import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base.programs import compiled
from aimm_jax._moves.independence import evaluate
from aimm_jax._paper.adaptation import Adaptation
from aimm_jax._paper.blocks import Chains, next_blocks
from aimm_jax._target.defensive import read_space
from aimm_jax._target.density import read_target
from tests import skewed

CHAINS, REPLICATES, STEPS = 32, 400, 8
COMPACT = aimm.Compact(radius=2.5, max_jump=3.0)


@pytest.fixture(scope="module")
def target():
    space = read_space(skewed.START, None, None)
    return read_target(skewed.logdensity, skewed.START, space, None, jax.random.key(0))


def advance(method, target, adaptation, key, position, limit, number):
    points, counters = evaluate(target, position)
    chains = Chains(points, adaptation, counters, jnp.int32(0))
    return next_blocks(key, method, target, chains, jnp.int32(limit), number)


@pytest.mark.parametrize("ergodic", [None, COMPACT], ids=["plain", "compact"])
def test_a_frozen_mixture_leaves_the_target_invariant(target, ergodic):
    method = aimm.AIMM(capacity=2, history_size=4, adapt_until=0, ergodic=ergodic)
    adaptation = skewed.frozen(method, CHAINS)
    first = skewed.exact_draws((REPLICATES, CHAINS))
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), REPLICATES)
    move = jax.vmap(lambda key, x: advance(method, target, adaptation, key, x, STEPS, STEPS)[1])
    block = compiled(move)(keys, first)
    assert np.all(block.length == STEPS)
    path = np.concatenate([first[:, :, None], block.position[:, :, :STEPS]], axis=2)
    assert np.any(path[:, :, -1] != first, axis=-1).mean() > 0.5
    assert skewed.p_value(path[:, :, -1]) > skewed.LEVEL
    longest = np.linalg.norm(np.diff(path, axis=2), axis=-1).max()
    assert (longest <= COMPACT.max_jump) == (ergodic is COMPACT)


@pytest.mark.parametrize("mistake", ["no proposal density", "no dependence on the state"])
def test_a_wrong_ratio_does_not(target, mistake):
    proposal = skewed.frozen(aimm.AIMM(capacity=2)).proposal

    @compiled
    def step(key, x):
        keys, n = jax.random.split(key, 3), len(x)
        y = proposal.sample(keys[0], target.start, n)
        if mistake == "no proposal density":
            log_ratio = jax.vmap(skewed.logdensity)(y) - jax.vmap(skewed.logdensity)(x)
        else:
            y = jnp.where(COMPACT.contains(x)[:, None], y, target.start.sample(keys[1], n))
            log_weights = proposal.log_weights(evaluate(target, jnp.stack([x, y]))[0])
            log_ratio = log_weights[1] - log_weights[0]
        return jnp.where((jnp.log(jax.random.uniform(keys[2], (n,))) < log_ratio)[:, None], y, x)

    x = skewed.exact_draws(REPLICATES * CHAINS)
    for key in jax.random.split(jax.random.key(0, impl="philox4x32"), STEPS):
        x = step(key, x)
    assert skewed.p_value(x) < skewed.LEVEL


def test_the_history_holds_each_state_with_its_repeats_across_cuts(target):
    method, first = aimm.AIMM(num_initial=50, capacity=32), skewed.exact_draws(2)
    empty, key = Adaptation.empty(method, 2, 2), jax.random.key(0, impl="philox4x32")
    chains, block = compiled(lambda: advance(method, target, empty, key, first, 600, 64))()
    assert block.length == 600 and chains.adaptation.num_increments > 3

    path = np.concatenate([first[:, None], block.position[:, :600]], axis=1)[..., 0]
    values, repeats = np.unique(path[path != path[:, -1:]], return_counts=True)
    history = chains.adaptation.history
    order = np.argsort(history.columns[0, : history.num_added])
    np.testing.assert_array_equal(history.columns[0, order], values)
    np.testing.assert_array_equal(history.repeats[order], repeats)
