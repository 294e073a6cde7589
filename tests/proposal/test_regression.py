"""Where the target is in the flow's family, the regression must find it from few points."""

import jax
import numpy as np
import pytest
from scipy import stats

from aimm_jax._base.programs import portable
from aimm_jax._proposal.curved import TriangularMap
from aimm_jax._proposal.parents import influences, regress_and_turn, unexplained_direction
from aimm_jax._proposal.regression import Sample, regress

SIZE, DIMENSION = 2048, 6
ORDER, ONE, PASSES = np.arange(DIMENSION, dtype=np.int32), np.int32(1), np.int32(8)
STRAIGHT = TriangularMap.identity(DIMENSION)


def funnel(z):
    """Draws, log π and its gradient. The children are correlated, and shrink toward 3."""
    scale, mixing = np.exp(z[:, :1]), np.tril(np.full((DIMENSION - 1,) * 2, 0.3)) + np.eye(5)
    x = np.hstack([z[:, :1], 3 + scale * (z[:, 1:] @ mixing.T)])
    own = np.sum(z[:, 1:] ** 2, axis=1, keepdims=True) - z[:, :1] - 5
    gradient = np.hstack([own, -z[:, 1:] @ np.linalg.inv(mixing) / scale])
    log_jacobian = 5 * z[:, 0] + np.linalg.slogdet(mixing)[1]
    return x, stats.norm.logpdf(z).sum(axis=1) - log_jacobian, gradient


def ridge(z):
    """A parabola that bends by thousands of its widths."""
    x, gradient = z.copy(), -z
    x[:, 1] = z[:, 0] ** 2 + z[:, 1] / 1000
    gradient[:, 0] += 2000 * z[:, 0] * z[:, 1]
    gradient[:, 1] *= 1000
    return x, stats.norm.logpdf(z).sum(axis=1) + np.log(1000), gradient


def draw(target, seed=0):
    return target(np.random.default_rng(seed).normal(size=(SIZE, DIMENSION)))


def divergence(flow, x, log_target):
    """Kullback and Leibler's, from draws of the normalised target."""
    z, log_jacobian = jax.jit(TriangularMap.inverse)(flow, x)
    return np.mean(log_target - stats.norm.logpdf(z).sum(axis=1) + log_jacobian)


@pytest.mark.parametrize("target", [funnel, ridge])
@pytest.mark.parametrize("program", [portable(regress), jax.jit(regress)], ids=["numpy", "jax"])
def test_a_parent_leaves_its_children_nothing_unexplained(target, program):
    x, _, gradient = draw(target)
    fitted = program(Sample(x, gradient, np.zeros(SIZE)), ORDER, ONE, STRAIGHT, PASSES)
    assert fitted.misfit < 0.01
    assert divergence(fitted.flow, *draw(target, 1)[:2]) < 0.02


@pytest.mark.parametrize("target", [funnel, ridge])
def test_a_straight_flow_fails_and_the_parent_has_the_most_influence(target):
    x, _, gradient = draw(target)
    fitted = portable(regress)(
        Sample(x, gradient, np.zeros(SIZE)), ORDER, 0 * ONE, STRAIGHT, PASSES
    )
    assert np.argmax(portable(influences)(x)) == 0 and fitted.unexplained[0] > 1
    assert divergence(fitted.flow, *draw(target, 1)[:2]) > 1


@pytest.mark.parametrize("target", [funnel, ridge])
def test_positions_alone_bend_a_flow_too(target):
    sample = Sample(draw(target)[0], None, np.zeros(SIZE))
    flows = (portable(regress)(sample, ORDER, n, STRAIGHT, PASSES).flow for n in (ONE, 0 * ONE))
    curved, straight = (divergence(x, *draw(target, 1)[:2]) for x in flows)
    assert curved < 0.1 * straight


@pytest.mark.parametrize("is_weighted", [True, False])
def test_weights_undo_a_push_into_the_parents_tails(is_weighted):
    z = np.random.default_rng(0).normal(size=(SIZE, DIMENSION)) * [1.6, *[1] * (DIMENSION - 1)]
    x, _, gradient = funnel(z)
    log_weights = is_weighted * (stats.norm.logpdf(z[:, 0]) - stats.norm.logpdf(z[:, 0], 0, 1.6))
    flow = portable(regress)(Sample(x, gradient, log_weights), ORDER, ONE, STRAIGHT, PASSES).flow
    assert (divergence(flow, *draw(funnel, 1)[:2]) < 0.03) == is_weighted


@pytest.mark.parametrize("seed", range(3))
def test_a_parent_along_no_axis_is_found(seed):
    def turned(z):
        x, _, gradient = ridge(z * [1, 30, *[1] * (DIMENSION - 2)])
        gradient[:, :2] = np.stack([200 / 3 * z[:, 0] * z[:, 1] - z[:, 0], -100 / 3 * z[:, 1]], 1)
        return x @ rotation, stats.norm.logpdf(z).sum(axis=1) - np.log(0.03), gradient @ rotation

    rotation = stats.ortho_group.rvs(DIMENSION, random_state=seed)
    x, _, gradient = draw(turned)
    sample = Sample(x, gradient, np.zeros(SIZE))
    straight = portable(regress)(sample, ORDER, 0 * ONE, STRAIGHT, PASSES)
    order = np.argsort(np.argmax(straight.unexplained) != ORDER, stable=True).astype(np.int32)
    given, hint = (
        (sample, order, ONE, straight.flow, PASSES),
        portable(unexplained_direction)(straight, x),
    )
    found, along_axis = portable(regress_and_turn)(*given, hint), portable(regress)(*given)
    assert divergence(found.flow, *draw(turned, 1)[:2]) < 0.1
    assert divergence(along_axis.flow, *draw(turned, 1)[:2]) > 1
