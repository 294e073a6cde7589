"""Telling a pole of the density from an overflow where there is no mass."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import pick
from .._base.programs import compiled
from .._base.staging import replace
from .counters import Counters
from .target import Target

# Points on the way from the best known point to the infinite one.
_NUM_STEPS = 64
# There is no mass where the log density is this far below the best known, plus the dimension.
_NO_MASS = 100.0


@compiled
def excuse_overflow(
    target: Target,
    counters: Counters,
    position: Float[Array, "n d"],
    log_target: Float[Array, " n"],
) -> Counters:
    """Strike +inf from the counters if, on the way to it from the best of these points, the density
    first falls to nothing."""
    best, top = pick(position, jnp.argmax(log_target)), jnp.max(log_target)
    shares = jnp.arange(1.0, _NUM_STEPS + 1)[:, None] / _NUM_STEPS
    values, spent = target.evaluate(best[None] + shares * (counters.infinite_point - best)[None])
    # An infinite value is returned as −inf, so the edge is judged by the last finite one.
    finite = values > -jnp.inf
    last = jnp.max(jnp.where(finite, shares[:, 0], 0))
    edge = jnp.max(jnp.where(finite & (shares[:, 0] == last), values, -jnp.inf))
    edge = jnp.where(jnp.any(finite), edge, top)
    is_overflow = edge < top - _NO_MASS - target.dimension
    total = counters + spent
    return replace(total, num_infinite=jnp.where(is_overflow, 0, total.num_infinite))
