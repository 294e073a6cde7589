"""Given a mixture that fits badly, each move must leave exact draws exact."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._mixture.mixture import Mixture
from aimm_jax._moves import hamiltonian, independence, local
from aimm_jax._moves.turn import turn
from aimm_jax._problem.defensive import read_space
from aimm_jax._problem.intake import read_target
from aimm_jax._problem.seams import with_seam
from tests import skewed
from tests.checks import KEY

MIXTURE = (
    Mixture.empty(2, 2, df=10)
    .insert(0, jnp.array([3.0, 0.0]), jnp.array([[0.5, 0.0], [0.3, 0.3]]), 0.0)
    .insert(1, jnp.array([0.0, -2.5]), jnp.array([[1.5, 0.0], [-0.3, 1.0]]), -1.0)
)
PROPOSAL = independence.Proposal(MIXTURE, 0.2)


def blocks(key, target, walkers):
    return independence.independence_block(key, target, PROPOSAL, walkers, 2, jnp.int32(2), 0.2)[0]


def blended(key, target, walkers):
    return local.blended_step(key, target, PROPOSAL, walkers, 1.0, local.Blend(0.3, 0.7, 0.5))[0]


def leapfrog(key, target, walkers):
    return hamiltonian.hamiltonian(key, target, MIXTURE, walkers, 1.0, jnp.array(0.4))[0]


def after(move):
    key = fast_key(KEY)
    space = read_space(skewed.START, None, None)
    target = read_target(skewed.logdensity, skewed.START, space, None, key)

    @jax.jit
    def run(target, points):
        walkers = independence.evaluate(target, points)[0]
        keys = jax.random.split(key, 10)
        return jax.lax.scan(lambda w, k: (move(k, target, w), None), walkers, keys)[0].position

    before = skewed.exact_draws(20_000)
    moved = np.asarray(run(target, before))
    assert np.mean(np.any(moved != before, axis=1)) > 0.8
    return moved


@pytest.mark.parametrize("move", [blocks, blended, leapfrog])
def test_a_move_leaves_the_target_invariant(move):
    assert skewed.p_value(after(move)) > skewed.LEVEL


def test_forgetting_the_proposal_density_is_rejected(monkeypatch):
    monkeypatch.setattr(local, "log_ratio", lambda log_target, log_proposal: log_target)
    assert skewed.p_value(after(blended)) < skewed.LEVEL


def test_forgetting_the_component_probability_is_rejected(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_log_component", lambda m, slots, x: m.log_prob(x))
    assert skewed.p_value(after(leapfrog)) < skewed.LEVEL


def test_a_density_without_a_gradient_is_recognised():
    def halving(x):
        return -jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x @ x)

    space = read_space(skewed.START, None, None)
    target = read_target(skewed.logdensity, skewed.START, space, None, fast_key(KEY))
    other = read_target(halving, skewed.START, space, None, fast_key(KEY))
    assert target.has_gradient and not other.has_gradient


def test_a_turn_gives_each_image_its_share_and_its_density():
    """A ridge along x0 + x1 = 0, which passes through two corners of the unrolled square."""
    start, key = aimm.Uniform(np.full(2, -1.0), 1.0), fast_key(KEY)
    space = read_space(start, (-1.0, 1.0), True)
    target = read_target(lambda x: 5 * jnp.cos(np.pi * jnp.sum(x)), start, space, None, key)
    target = with_seam(target, np.zeros(2), True)
    before = independence.evaluate(target, np.tile([3.1, 3.2], (20_000, 1)))[0]
    turned = jax.jit(turn)(key, target, before)
    exact = independence.evaluate(target, turned.position)[0]
    chex.assert_trees_all_close(turned, exact, atol=1e-9)
    _, first, counts = np.unique(
        turned.position.round(6), axis=0, return_index=True, return_counts=True
    )
    assert len(counts) == 4
    assert stats.chisquare(counts, 20_000 * special.softmax(exact.log_target[first])).pvalue > 1e-4
    chex.assert_trees_all_equal(turn(key, target, before, False), before)
