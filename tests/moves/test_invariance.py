"""Given a mixture that fits badly, each move leaves exact draws exact, and a wrong one does not.

The confined move is tested so within the paper's chain, in `tests/paper/test_blocks.py`.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._base.random import branch, fast_key, log_uniform
from aimm_jax._moves import crank_nicolson, independence
from aimm_jax._moves.hamiltonian import hamiltonian
from aimm_jax._moves.stretch import Stretches, stretch
from aimm_jax._moves.turn import turn
from aimm_jax._proposal.mixture import Mixture
from aimm_jax._target.defensive import read_space
from aimm_jax._target.density import read_target
from aimm_jax._target.target import with_cut
from tests import skewed
from tests.checks import ERRORS, KEY, target_of

MIXTURE = (
    Mixture.empty(2, 2, df=10)
    .insert(0, jnp.array([3.0, 0.0]), jnp.array([[0.5, 0.0], [0.3, 0.3]]), 0.0)
    .insert(1, jnp.array([0.0, -2.5]), jnp.array([[1.5, 0.0], [-0.3, 1.0]]), -1.0)
)
PROPOSAL = independence.Proposal(MIXTURE, 0.2)


def blocks(key, target, walkers):
    draw_key, accept_key = branch(key)
    position = PROPOSAL.sample(draw_key, target.start, 2 * len(walkers.position))
    proposed = independence.evaluate(target, position.reshape(-1, 2, 2))[0]
    weights = PROPOSAL.log_weights(walkers), PROPOSAL.log_weights(proposed)
    path = independence.follow(
        walkers,
        proposed,
        independence.accept_in_turn(log_uniform(accept_key, weights[1].shape), *weights)[0],
    )
    return jax.tree.map(lambda x: x[:, -1], path)


def local(key, target, walkers):
    return crank_nicolson.crank_nicolson(key, target, MIXTURE, walkers, jnp.array(0.5))[0]


def leapfrog(key, target, walkers, log_jacobian=1.0):
    """In a chart that is curved, and with steps so long that kicks are capped."""

    def chart(z):
        return jnp.sinh(z), log_jacobian * jnp.sum(jnp.log(jnp.cosh(z)), axis=1)

    z, sizes = jnp.arcsinh(walkers.position), (jnp.array(0.4), jnp.array(1.0), 8)
    return hamiltonian(key, target, chart, z, walkers, *sizes).after.points


def stretches(key, target, walkers, uses_all=False):
    """From centres off the target's own: all of the distance, and that in each coordinate.

    The second way cannot be undone, since its direction's own entry is not 1.
    """
    ways = Stretches(
        centre=jnp.array([[0.0, -1.0], [2.0, 0.0], [3.0, 0.0], [1.0, -2.5]]),
        direction=jnp.array([[0.0, 0.0], [0.2, 0.0], [1.0, 0.4], [-0.5, 1.0]]),
        coordinate=jnp.array([0, 0, 0, 1]),
        is_radial=jnp.array([True, False, False, False]),
    )
    return stretch(key, target, walkers, ways, jnp.array([True, uses_all, True, True]))[0]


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


@pytest.mark.parametrize("move", [blocks, local, leapfrog, stretches])
def test_a_move_leaves_the_target_invariant(move):
    assert skewed.p_value(after(move)) > skewed.LEVEL


@pytest.mark.parametrize(("module", "move"), [(independence, blocks), (crank_nicolson, local)])
def test_forgetting_the_proposal_density_is_rejected(monkeypatch, module, move):
    monkeypatch.setattr(module, "log_ratio", lambda log_target, log_proposal: log_target)
    assert skewed.p_value(after(move)) < skewed.LEVEL


def test_a_radial_stretch_with_the_jacobian_of_one_coordinate_is_rejected(monkeypatch):
    right = Stretches.apply
    monkeypatch.setattr(Stretches, "apply", lambda ways, x, logs: (right(ways, x, logs)[0], logs))
    assert skewed.p_value(after(stretches)) < skewed.LEVEL


def test_a_stretch_that_cannot_be_undone_is_rejected():
    assert skewed.p_value(after(lambda *given: stretches(*given, True))) < skewed.LEVEL


def test_forgetting_the_charts_jacobian_is_rejected():
    assert skewed.p_value(after(lambda *given: leapfrog(*given, 0.0))) < skewed.LEVEL


def folded(key, target, walkers, checks=True):
    """In a chart that reaches each point twice, as one does that rounding has spoiled."""

    def chart(z):
        return z.at[:, 0].set(jnp.abs(z[:, 0]) - 3), jnp.zeros(len(z))

    def inverse(x):
        return x.at[:, 0].add(3)

    def returns(x, z):
        return jnp.all(jnp.abs(inverse(x) - z) < 1e-6, axis=1)

    z, sizes = inverse(walkers.position), (jnp.array(0.4), jnp.array(1.0), 8)
    return hamiltonian(
        key, target, chart, z, walkers, *sizes, returns if checks else None
    ).after.points


def test_a_walker_that_the_chart_cannot_bring_back_stays_where_it_is():
    target = target_of(lambda x: -jnp.sum((x + 3) ** 2) / 2, skewed.START)
    before = np.random.default_rng(0).normal(-3, 1, (20_000, 2))
    walkers = independence.evaluate(target, before)[0]
    means = [
        np.mean(folded(fast_key(KEY), target, walkers, checks).position[:, 0] + 3) * 20_000**0.5
        for checks in (True, False)
    ]
    assert abs(means[0]) < ERRORS < abs(means[1])


def test_a_density_without_a_gradient_is_recognised():
    def halving(x):
        return -jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x @ x)

    space = read_space(skewed.START, None, None)
    target = read_target(skewed.logdensity, skewed.START, space, None, fast_key(KEY))
    other = read_target(halving, skewed.START, space, None, fast_key(KEY))
    assert target.has_gradient and not other.has_gradient


@pytest.mark.parametrize("is_right", [True, False])
def test_a_turn_gives_each_image_its_share_and_its_density(monkeypatch, is_right):
    """A ridge along x0 + x1 = 0, which passes through two corners of the unrolled square.

    The wrong turn draws its images under a window of another shape.
    """
    if not is_right:
        monkeypatch.setattr(jax.random, "logistic", jax.random.normal)
    start, key = aimm.Uniform(np.full(2, -1.0), 1.0), fast_key(KEY)
    space = read_space(start, (-1.0, 1.0), True)
    target = read_target(lambda x: 5 * jnp.cos(np.pi * jnp.sum(x)), start, space, None, key)
    target = with_cut(target, np.zeros(2), True)
    before = independence.evaluate(target, np.tile([3.1, 3.2], (20_000, 1)))[0]
    turned = jax.jit(lambda *given: turn(*given))(key, target, before)
    exact = independence.evaluate(target, turned.position)[0]
    chex.assert_trees_all_close(turned, exact, atol=1e-9)
    _, first, counts = np.unique(
        turned.position.round(6), axis=0, return_index=True, return_counts=True
    )
    assert len(counts) == 4
    expected = 20_000 * special.softmax(exact.log_target[first])
    assert (stats.chisquare(counts, expected).pvalue > skewed.LEVEL) == is_right
