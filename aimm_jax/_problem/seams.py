"""The *seam*, where a periodic coordinate is cut open, placed so that it splits no mode."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.programs import compiled
from .._base.staging import replace
from .tally import Tally
from .target import Target

# Draws of the start, and arcs of the circle, with which a periodic coordinate's seam is chosen.
_SEAM_DRAWS = 1024
_SEAM_ARCS = 16
# The draws take at most this share of a budget.
_BUDGET_SHARE = 1 / 16


class _Size(eqx.Module):
    value: int = eqx.field(static=True)


def move_seams(
    target: Target, key: PRNGKeyArray, budget: float = math.inf, is_unrolled: bool = True
) -> tuple[Target, Tally]:
    """Cut each periodic coordinate open on the arc where the density looks lowest; unroll it."""
    number = 2 ** int(math.log2(min(max(_BUDGET_SHARE * budget, 1), _SEAM_DRAWS)))
    seam, tally = _find_seam(target, key, _Size(number))
    return with_seam(target, seam, is_unrolled), tally


def with_seam(target: Target, seam: Float[Array, " d"], is_unrolled: bool) -> Target:
    box = replace(target.space.box, seam=seam, is_unrolled=is_unrolled)
    space = replace(target.space, box=box)
    return replace(target, start=replace(target.start, space=space))


@compiled
def _find_seam(
    target: Target, key: PRNGKeyArray, number: _Size
) -> tuple[Float[Array, " d"], Tally]:
    box = target.space.box
    assert box is not None
    points = target.start.sample(key, number.value)
    values, tally = target.evaluate(points)
    flat, log_slopes = box.constrain(points)
    values -= jnp.sum(log_slopes, axis=1)
    period = jnp.where(box.periodic, box.high - box.low, 1)
    arcs = jnp.floor((flat - box.low[None]) / period[None] * _SEAM_ARCS)
    members = (arcs[None] == jnp.arange(float(_SEAM_ARCS))[:, None, None]).astype(float)
    # Ranks stand in for the density, whose scale is unknown.
    ranks = jnp.mean((values[:, None] > values[None]).astype(float), axis=1)
    level = jnp.sum(members * ranks[None, :, None], 1) / jnp.maximum(jnp.sum(members, 1), 1)
    level += (jnp.roll(level, 1, axis=0) + jnp.roll(level, -1, axis=0)) / 2
    seam = (jnp.argmin(level, axis=0).astype(float) + 0.5) / _SEAM_ARCS * period
    return jnp.where(box.periodic, seam, 0), tally
