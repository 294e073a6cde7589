"""The *cut*, where a periodic coordinate is cut open, placed so that it splits no mode."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.programs import compiled
from .._base.staging import replace
from .counters import Counters
from .target import Target

# Draws of the start, and arcs of the circle, with which a periodic coordinate's cut is chosen.
_CUT_DRAWS = 1024
_CUT_ARCS = 16
# The draws take at most this share of a budget.
_BUDGET_SHARE = 1 / 16


class _Size(eqx.Module):
    value: int = eqx.field(static=True)


def move_cuts(
    target: Target, key: PRNGKeyArray, budget: float = math.inf, is_unrolled: bool = True
) -> tuple[Target, Counters]:
    """Cut each periodic coordinate open on the arc where the density looks lowest; unroll it."""
    number = 2 ** int(math.log2(min(max(_BUDGET_SHARE * budget, 1), _CUT_DRAWS)))
    cut, counters = _find_cut(target, key, _Size(number))
    return with_cut(target, cut, is_unrolled), counters


def with_cut(target: Target, cut: Float[Array, " d"], is_unrolled: bool) -> Target:
    box = replace(target.space.box, cut=cut, is_unrolled=is_unrolled)
    space = replace(target.space, box=box)
    return replace(target, start=replace(target.start, space=space))


@compiled
def _find_cut(
    target: Target, key: PRNGKeyArray, number: _Size
) -> tuple[Float[Array, " d"], Counters]:
    box = target.space.box
    assert box is not None
    points = target.start.sample(key, number.value)
    values, counters = target.evaluate(points)
    flat, log_slopes = box.constrain(points)
    values -= jnp.sum(log_slopes, axis=1)
    period = jnp.where(box.periodic, box.high - box.low, 1)
    arcs = jnp.floor((flat - box.low[None]) / period[None] * _CUT_ARCS)
    members = (arcs[None] == jnp.arange(float(_CUT_ARCS))[:, None, None]).astype(float)
    # Ranks stand in for the density, whose scale is unknown.
    ranks = jnp.mean((values[:, None] > values[None]).astype(float), axis=1)
    level = jnp.sum(members * ranks[None, :, None], 1) / jnp.maximum(jnp.sum(members, 1), 1)
    level += (jnp.roll(level, 1, axis=0) + jnp.roll(level, -1, axis=0)) / 2
    cut = (jnp.argmin(level, axis=0).astype(float) + 0.5) / _CUT_ARCS * period
    return jnp.where(box.periodic, cut, 0), counters
