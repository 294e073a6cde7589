"""A block of cycles, under a flow that fits badly, must leave exact draws exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._base.random import fast_key
from aimm_jax._base.staging import replace
from aimm_jax._default import draw
from aimm_jax._moves.batches import evaluate_batch
from aimm_jax._proposal.curved import Curved, TriangularMap
from aimm_jax._proposal.mixture import Mixture
from aimm_jax._target.target import Target
from tests import skewed
from tests.checks import KEY, target_of

SHAPE, TURNS = (2, 10_000), 7


def after_a_block(period, is_flow=True, push=0.0):
    target, factor = target_of(skewed.logdensity, skewed.START), np.array([[1.5, 0], [-0.3, 1]])
    flow = TriangularMap.straight(np.array([1.0, -1.0]), factor)
    weights = flow.weights.copy()
    weights[1, :2, 1] = 0.3
    curved = Curved(replace(flow, weights=weights, skew=np.array([[0.3, -0.2]])), np.float64(0.7))
    mixture = Mixture.empty(1, 2, 14).insert(0, jnp.array([3.0, 0.0]), jnp.eye(2), 0.0)
    mixture, before = replace(mixture, curved=curved), skewed.exact_draws(20_000)
    chains = jax.tree.map(
        lambda x: x.reshape(*SHAPE, *x.shape[1:]), evaluate_batch(target, before)[0]
    )
    moves = replace(draw.Moves.none(2), period=np.int32(period), push=np.array([push, 0]))
    wanted, limit = np.ones(TURNS * len(before), bool), np.int32(TURNS * SHAPE[1])
    key, offer, _ = draw.make_offer(fast_key(KEY), target, mixture, chains, wanted, moves.push)
    given = mixture, draw.Chart.of(factor, is_flow), None, chains, offer, moves, limit, np.False_
    _, chains, block, moves, *_ = draw.move(key, target, *given)
    np.testing.assert_array_equal(block.position[:, -SHAPE[1] :], chains.position)
    assert moves.num_moves == -(-TURNS // period)
    return np.asarray(chains.position).reshape(-1, 2)


@pytest.mark.parametrize(
    ("period", "parts", "is_flow"), [(1, 1, True), (4, 1, False), (2, 2, True)]
)
def test_a_block_leaves_the_target_invariant(monkeypatch, period, parts, is_flow):
    monkeypatch.setattr(Target, "num_parts", parts)
    assert skewed.p_value(after_a_block(period, is_flow)) > skewed.LEVEL


def test_a_push_that_was_left_on_is_rejected():
    assert skewed.p_value(after_a_block(4, push=0.5)) < skewed.LEVEL
