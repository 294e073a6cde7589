"""The slope of log π along given axes, from its gradient or by finite differences."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.numerics import matmul
from ..._problem.tally import Tally
from ..._problem.target import Target

# A difference steps at least and at most this share of an axis. Within that, the step follows the
# rounding error of log π.
_LEAST_STEP, _MOST_STEP = 1e-4, 0.1


def slopes(
    target: Target,
    points: Float[Array, "n d"],
    axes: Float[Array, "#n d d"],
    wanted: Bool[Array, " n"],
    by_differences: bool,
) -> tuple[Float[Array, " n"], Float[Array, "n d"], Tally]:
    """log π, and its derivative along each column of `axes`: zero where there is none."""
    n, d = points.shape
    if not by_differences:
        values, gradients, tally = target.differentiate(points, 1.0)
        return jnp.where(wanted, values, -jnp.inf), matmul(gradients[:, None], axes)[:, 0], tally

    values, tally = target.evaluate(points, wanted)
    alive = values > -jnp.inf
    rounding = float(jnp.finfo(values.dtype).eps) * (1 + jnp.where(alive, jnp.abs(values), 0))
    steps = jnp.clip(3 * jnp.sqrt(rounding), _LEAST_STEP, _MOST_STEP)[:, None]
    beside = points[:, None] + steps[..., None] * jnp.swapaxes(axes, 1, 2)
    others, spent = target.evaluate(beside.reshape(n * d, d), jnp.repeat(alive, d))
    differences = (others.reshape(n, d) - values[:, None]) / steps
    return values, jnp.where(jnp.isfinite(differences), differences, 0), tally + spent
