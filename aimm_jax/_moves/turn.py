"""A Gibbs move between the images of a point whose periodic coordinates are unrolled.

The cut divides a ridge into pieces, some of them slivers, and no other local move passes between
them. The images differ only in the window, so this move evaluates nothing.
"""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._base.arrays import select
from .._target.target import Target
from .independence import Points


def turn(key: PRNGKeyArray, target: Target, walkers: Points) -> Points:
    """It leaves π invariant, but not a tempered π."""
    box = target.space.box
    if box is None or not box.is_unrolled:
        return walkers
    position = box.scatter(key, walkers.position)
    gain = jnp.sum(box.constrain(position)[1] - box.constrain(walkers.position)[1], axis=1)
    turned = Points(
        position, walkers.log_target + gain, target.start.log_prob(position), walkers.aux
    )
    return select(jnp.isfinite(turned.log_target), turned, walkers)
