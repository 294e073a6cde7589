"""Where to cut a periodic coordinate open, so that no mode is split in two."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._base.programs import compiled
from .._base.staging import replace
from .target import Tally, Target

# Draws of the start, and arcs of the circle, with which a periodic coordinate's seam is chosen.
_SEAM_DRAWS = 1024
_SEAM_ARCS = 16


@compiled
def move_seams(target: Target, key: PRNGKeyArray) -> tuple[Target, Tally]:
    """Cut each periodic coordinate open on the arc where the density looks lowest."""
    box = target.space.box
    assert box is not None
    points = target.start.sample(key, _SEAM_DRAWS)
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
    space = replace(target.space, box=replace(box, seam=jnp.where(box.periodic, seam, 0)))
    return replace(target, start=replace(target.start, space=space)), tally
