"""The slope of log π along given axes, from its gradient or by finite differences."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.numerics import finite, matmul, select
from ..._base.staging import either
from ..._problem.tally import Tally
from ..._problem.target import Target

# A difference steps at least and at most this share of an axis. Within that, the step follows the
# rounding error of log π.
_LEAST_STEP, _MOST_STEP = 1e-4, 0.1

# Axes are the columns of a matrix for each point or, if they are the coordinates', their lengths.
Axes = Float[Array, "#n d *d"]


def along(axes: Axes, steps: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """The displacements that are so many steps along each axis."""
    return axes * steps if axes.ndim == 2 else matmul(axes, steps[..., None])[..., 0]


def as_matrices(axes: Axes) -> Float[Array, "n d d"]:
    return jax.vmap(jnp.diag)(axes) if axes.ndim == 2 else axes


def slopes(
    target: Target,
    points: Float[Array, "n d"],
    axes: Axes,
    wanted: Bool[Array, " n"],
    by_differences: Bool[Array, ""] | bool,
) -> tuple[Float[Array, " n"], Float[Array, "n d"], Tally]:
    """log π, and its derivative along each axis: zero where there is none."""
    n, d = points.shape

    def differentiate(points: Array) -> tuple[Array, Array, Tally]:
        # A scout that has stopped may stand where a solver is stiff, and hold up the whole batch.
        values, gradients, _, tally = target.differentiate(select(wanted, points, points * jnp.nan))
        slope = along(axes if axes.ndim == 2 else jnp.swapaxes(axes, 1, 2), gradients)
        return values, slope, Tally.empty(d).counting(tally)

    def take_differences(points: Array) -> tuple[Array, Array, Tally]:
        values, tally = target.evaluate(points, wanted)
        alive = values > -jnp.inf
        rounding = float(jnp.finfo(values.dtype).eps) * (1 + jnp.abs(finite(values)))
        steps = jnp.clip(3 * jnp.sqrt(rounding), _LEAST_STEP, _MOST_STEP)[:, None]
        beside = points[:, None] + steps[..., None] * jnp.swapaxes(as_matrices(axes), 1, 2)
        others, spent = target.evaluate(beside.reshape(n * d, d), jnp.repeat(alive, d))
        slope = finite((others.reshape(n, d) - values[:, None]) / steps)
        return values, slope, Tally.empty(d).counting(tally).counting(spent)

    return either(by_differences, take_differences, differentiate, points)
